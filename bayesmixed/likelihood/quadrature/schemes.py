"""Which nodes and draws integrate the effects out: the choices, their sizes and their limits."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesmixed.common import check_choice, check_count
from bayesmixed.design.structure import Structure
from bayesmixed.likelihood.quadrature.rules import (
    Rule,
    sobol_rule,
    sparse_grid,
    student_draws,
)

RULES = ("adaptive", "gauss_hermite", "sparse", "qmc", "monte_carlo")
ALGORITHMS = ("auto", "em")
MAX_POINTS, MAX_NODES = 100, 4000
MAX_DRAWS = 2**15
FIRST_DRAWS = 64
_FEW_EFFECTS, _QUASI_POINTS = 3, 256  # for more effects, so many quasi-random points beat a grid
_REFERENCE_NODES = 25_000
_RANDOM_CELLS = 3 * 10**7  # of all clusters' nodes


class Integration(NamedTuple):
    """What the caller of ``ml()`` or ``reml()`` has asked for."""

    points: int | None = None  # None leaves the choice to the fit
    rule: str = "adaptive"
    algorithm: str = "auto"
    seed: int = 0

    @property
    def is_usual(self) -> bool:
        return (self.rule, self.algorithm) == ("adaptive", "auto")


def asked_points(points: int | str) -> int | None:
    """The user's argument, with None for "auto"."""
    if isinstance(points, str):
        check_choice("number of points", points, ("auto",))
        return None
    check_count("points", points, 1)
    return int(points)


class Scheme(NamedTuple):
    rule: str  # for the largest factor
    points: int  # of a random rule, the nodes; of another, the most along one effect
    size: int  # the number of that factor's effects
    clusters: int
    others: int = 0  # the number of the other factors' effects
    draws: int = 0  # of those

    @classmethod
    def of(cls, structure: Structure, asked: Integration) -> "Scheme":
        """With the fewest points, if their number is left open."""
        shape = structure.groups[structure.order[-1]].shape
        rule, points, draws = asked.rule, asked.points or 1, 0
        if others := structure.uneliminated_size - structure.width:
            draws = FIRST_DRAWS
            if rule == "monte_carlo":
                rule, points, draws = "adaptive", 1, points if points > 1 else draws
        if points == 1 and rule == "adaptive" and 3 ** shape[0] > MAX_NODES:
            rule = "sparse"
        fewest = {"qmc": 128, "monte_carlo": FIRST_DRAWS, "gauss_hermite": 5}.get(rule, 3)
        scheme = cls(rule, points if points > 1 else fewest, *shape, others, draws)
        scheme._check()
        return scheme

    @classmethod
    def for_largest(cls, structure: Structure, points: int | None) -> "Scheme":
        """Quadrature over the largest factor alone: on so many points, or on those to try first."""
        group = structure.groups[structure.order[-1]]
        size = len(group.effects)
        if points is None and size > _FEW_EFFECTS:
            return cls("qmc", _QUASI_POINTS, size, group.level_count)
        scheme = cls("adaptive", points or (5 if size < 3 else 3), size, group.level_count)
        scheme._check()
        return scheme

    @property
    def has_random_nodes(self) -> bool:
        return self.rule in ("qmc", "monte_carlo")

    @property
    def is_random(self) -> bool:
        return self.has_random_nodes or bool(self.draws)

    @property
    def nodes(self) -> int:
        """A sparse grid has somewhat fewer than this."""
        if self.rule == "sparse":
            excesses = range(max(self.points - self.size, 0), self.points)
            return sum(math.comb(excess + 2 * self.size - 1, excess) for excess in excesses)
        return self.points if self.has_random_nodes else self.points**self.size

    @property
    def is_affordable(self) -> bool:
        if self.has_random_nodes:
            return (
                self.points <= MAX_DRAWS
                and self.points * self.size * self.clusters <= _RANDOM_CELLS
            )
        most = MAX_NODES * (2 if self.rule == "sparse" else 1)
        return self.points <= MAX_POINTS and self.nodes <= most and self.draws <= MAX_DRAWS

    def _check(self) -> None:
        if self.rule == "qmc" and (self.points < 4 or self.points & (self.points - 1)):
            raise ValueError("rule='qmc' takes a power of 2 as its points, such as 256.")
        if (self.has_random_nodes and self.points % 2) or self.draws % 2:
            raise ValueError("Draws come in opposite pairs, so give an even number of points.")
        if self.is_affordable:
            return
        if self.has_random_nodes or self.draws > MAX_DRAWS:
            raise ValueError(
                f"The limits are {MAX_DRAWS} points, and {_RANDOM_CELLS:.0e} over all clusters and "
                "effects. Use fewer points, or rule='sparse'."
            )
        raise ValueError(
            f"The limits are {MAX_POINTS} points an effect and {MAX_NODES} in all, or twice that "
            f"in a sparse grid, and {self.size} effect(s) on {self.points} points need "
            f"{self.nodes}. Use fewer points or, for many effects, rule='sparse' or rule='qmc'."
        )

    def with_more_points(self) -> "Scheme":
        if self.has_random_nodes:
            return self._replace(points=2 * self.points)
        return self._replace(
            points=self.points + (1 if self.rule == "sparse" else max(2, self.points // 2))
        )

    def with_more_draws(self) -> "Scheme":
        return self._replace(draws=2 * self.draws) if self.draws else self.with_more_points()

    def ladder(self) -> Iterator["Scheme"]:
        """This scheme, and those with more points that are affordable."""
        scheme = self
        while scheme.is_affordable:
            yield scheme
            scheme = scheme.with_more_points()

    def reference(self) -> "Scheme":
        """One that is far more exact in all that is not random."""
        if self.has_random_nodes:
            return self
        if self.rule == "sparse":
            finer = [self._replace(points=self.points + more) for more in (2, 1)]
            # Sparse grids converge unevenly, so the next one is the last resort.
            if (whole := min(self.points + 2, int(_REFERENCE_NODES ** (1 / self.size)))) >= 5:
                finer.insert(1, self._replace(rule="adaptive", points=whole))
        else:
            points = min(max(self.points, 9), 25) if self.rule == "gauss_hermite" else self.points
            adapted = self._replace(rule="adaptive", points=points)
            finer = [adapted.with_more_points(), adapted._replace(points=self.points + 1)]
            finer.append(self._replace(rule="sparse", points=self.points + 1))
        return next((scheme for scheme in finer if scheme.nodes <= _REFERENCE_NODES), finer[-1])

    def rules(self, rng: np.random.Generator) -> tuple[Rule, Rule | None]:
        """For the largest factor, and for the others."""
        if self.has_random_nodes:
            make = sobol_rule if self.rule == "qmc" else student_draws
            return make(self.points, self.size, self.clusters, rng), None
        draws = student_draws(self.draws, self.others, 1, rng) if self.draws else None
        if self.rule == "sparse":
            return sparse_grid(self.points, self.size), draws
        rule = Rule.gauss_hermite(self.points, self.size)
        return rule._replace(is_adapted=self.rule == "adaptive"), draws

    @property
    def description(self) -> str:
        words = {
            "adaptive": "{} quadrature points",
            "gauss_hermite": "{} points, not adapted",
            "sparse": "sparse grid of up to {} points an effect",
            "qmc": "{} quasi-Monte Carlo points",
            "monte_carlo": "{} Monte Carlo draws",
        }[self.rule].format(self.points)
        return f"{self.draws} Monte Carlo draws, each with {words}" if self.draws else words
