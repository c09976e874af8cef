"""What the families' kernels share, and how other kernels call them.

A family's kernel, ``kernel(out, outcomes, link, predictor, parameters)``, fills `out` with one
column for each row. `parameters` has a row for each parameter that the family declares, and either
one column for all rows or one for each. Terms that depend on the data alone are left to
`Family.base_measure`.
"""

from typing import Any

import numba
from numba.extending import intrinsic

from bayesmixed.compiled import kernel
from bayesmixed.families.records import Outcomes

# The rows of `out`: the log-density; its slope, negative curvature and expected information in the
# predictor; and from PARAMETERS on, its slope in each parameter.
DENSITY, SCORE, CURVATURE, INFORMATION, PARAMETERS = range(5)

types: Any = numba.types
_VECTOR, _MATRIX = types.float64[::1], types.float64[:, ::1]
_ARGUMENTS = (_MATRIX, types.NamedUniTuple(_VECTOR, 3, Outcomes), types.int64, _VECTOR, _MATRIX)


@kernel
def through_link(
    score: float, curvature: float, information: float, slope: float, bend: float
) -> tuple[float, float, float]:
    """From the mean to the predictor, given the inverse link's first two derivatives."""
    return score * slope, curvature * slope**2 - score * bend, information * slope**2


def address_of(family_kernel: Any) -> int:
    """Where the kernel's machine code lies in this process."""
    family_kernel.compile(_ARGUMENTS)
    compiled = family_kernel.overloads[_ARGUMENTS]
    assert compiled.signature.return_type == types.none
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def call_kernel(
    typing: Any, address: Any, out: Any, outcomes: Any, link: Any, predictor: Any, parameters: Any
) -> Any:
    """Call a family's kernel by its address. So a sampler is compiled once for all families, and
    a model compiles no other family's kernel than its own."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        function_type = convention.get_function_type(types.none, _ARGUMENTS)
        function = builder.inttoptr(values[0], function_type.as_pointer())
        status, _ = convention.call_function(builder, function, types.none, _ARGUMENTS, values[1:])
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, *_ARGUMENTS), generate
