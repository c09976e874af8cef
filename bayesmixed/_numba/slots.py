"""Kernels that are called by their address, from other kernels or from C."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.core.types.containers import Tuple
from numba.extending import intrinsic

from bayesmixed._numba.cache import KernelCache


class Slot:
    """A place in a kernel for any other kernel with these types, which it calls by address.

    So the caller is compiled once, and a model compiles only the kernels that it puts there.
    """

    def __init__(self, result: Any, *examples: Any) -> None:
        result = result if isinstance(result, numba.types.Type) else numba.typeof(result)
        arguments = tuple(map(numba.typeof, examples))
        self._result, self._arguments = result, arguments

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention, given = context.call_conv, cgutils.unpack_tuple(builder, values[1])
            function_type = convention.get_function_type(result, arguments)
            function = builder.inttoptr(values[0], function_type.as_pointer())
            status, returned = convention.call_function(builder, function, result, arguments, given)
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
            return returned

        # In a kernel: call(address, (first argument, second argument, ...)).
        self.call: Any = intrinsic(
            lambda typing, address, given: (result(numba.int64, Tuple(arguments)), generate)
        )

    @classmethod
    def like(cls, function: Any, *examples: Any) -> "Slot":
        """For kernels that return what this one does."""
        arguments = tuple(map(numba.typeof, examples))
        function.compile(arguments)
        return cls(function.overloads[arguments].signature.return_type, *examples)

    def address_of(self, function: Any) -> int:
        """Where a kernel's machine code lies in this process."""
        function.compile(self._arguments)
        compiled = function.overloads[self._arguments]
        assert compiled.signature.return_type == self._result
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function now, for C code to call."""
    types = signature.args, signature.return_type
    compiled: Any = CFunc(function, types, locals={}, options={"error_model": "numpy"})
    compiled._cache = KernelCache(function)
    compiled.compile()
    return compiled
