"""The parametric terms, frozen."""

from dataclasses import dataclass

import numpy as np

from bayesmixed.common import Array
from bayesmixed.terms.parametric import Parametric

# The hidden column that says which threshold a row has. No formula can spell this name.
STAGE = "`stage`"


@dataclass(frozen=True)
class Fixed:
    """The parametric terms. The fitters see their columns times `transform`."""

    parametric: Parametric
    transform: Array
    constant: Array  # marks the columns that add up to the intercept

    @property
    def labels(self) -> list[str]:
        return [column.label for column in self.parametric.columns]

    @property
    def size(self) -> int:
        return len(self.constant)

    @property
    def thresholds(self) -> Array:
        return np.array([column.sign < 0 for column in self.parametric.columns], dtype=bool)
