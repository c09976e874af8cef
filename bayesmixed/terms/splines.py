"""Spline bases of one covariate."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from bayesmixed.common import Array


@dataclass(frozen=True)
class BSplines:
    """B-splines that continue as straight lines beyond their range."""

    knots: Array
    degree: int

    @classmethod
    def equally_spaced(cls, low: float, high: float, size: int, degree: int) -> "BSplines":
        inner = np.linspace(low, high, size - degree + 1)
        margin = (inner[1] - inner[0]) * np.arange(1, degree + 1)
        return cls(np.concatenate([low - margin[::-1], inner, high + margin]), degree)

    @property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1

    @property
    def limits(self) -> tuple[float, float]:
        return self.knots[self.degree], self.knots[self.size]

    def __call__(self, x: Array) -> Array:
        splines = BSpline(self.knots, np.eye(self.size), self.degree)
        inside = np.clip(x, *self.limits)
        columns = splines(inside)
        if self.degree and (beyond := x != inside).any():
            columns[beyond] += splines(inside[beyond], nu=1) * (x - inside)[beyond, None]
        return columns


def difference_matrix(size: int, order: int) -> Array:
    return np.diff(np.eye(size), n=order, axis=0)
