"""What the families' kernels share, and how other kernels call them.

A family's kernel, ``kernel(out, outcomes, link, predictor, parameters)``, fills `out` with one
column for each row. `parameters` has a row for each parameter that the family declares, and either
one column for all rows or one for each. Terms that depend on the data alone are left to
`Family.base_measure`.

The compiler takes several rows at a time through a loop of nothing but arithmetic and the
functions of `elementary`. So the most used kernels inline their loop once more with the default
link as a constant, which removes the other links' branches. They mend rare rows afterwards.
"""

import numpy as np

from bayesmixed._numba.slots import Slot
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.families.records import Outcomes

# The rows of `out`: the log-density; its slope, negative curvature and expected information in the
# predictor; and from PARAMETERS on, its slope in each parameter.
DENSITY, SCORE, CURVATURE, INFORMATION, PARAMETERS = range(5)

_VECTOR, _MATRIX = np.empty(0), np.empty((0, 0))
# The samplers call a family's kernel here, so a model compiles no other family's than its own.
FAMILY_KERNEL = Slot(None, _MATRIX, Outcomes(_VECTOR, _VECTOR, _VECTOR), 0, _VECTOR, _MATRIX)


@kernel
def by_row(values: Array, rows: int) -> Array:
    """A parameter's one value for each row."""
    return values if len(values) == rows else np.full(rows, values[0])
