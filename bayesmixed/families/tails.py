"""The chance that a response lies beyond a bound, which is what a censored row contributes.

A family's ``tail(edge, link, predictor, first, second)`` is a kernel for one row, given its first
two parameters. It returns a `Tail`.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.compiled import inlined_kernel, kernel
from bayesmixed.families.links import tails
from bayesmixed.numerics.incomplete import complement


class Edge(NamedTuple):
    bound: float
    is_above: bool  # whether the response exceeds the bound, or is at most that
    precision: float


class Tail(NamedTuple):
    """The logarithm of a chance, with derivatives as a family's kernel gives them."""

    log_chance: float
    score: float
    curvature: float
    by_first: float
    by_second: float


@inlined_kernel
def standard_tail(link: int, z: float, is_above: bool) -> tuple[float, float, float]:
    """Under a link's distribution function: the log chance, and its slope and curvature in z."""
    below, above, rising, falling, bend = tails(link, z)
    if is_above:
        return above, -falling, falling * (falling + bend)
    return below, rising, rising * (rising - bend)


@inlined_kernel
def moving_with_mean(
    edge: Edge, log_chance: float, log_flow: float, growth: float, slope: float, bend: float
) -> tuple[float, float]:
    """A tail's score and curvature.

    As the mean rises, probability crosses the bound at the rate exp(`log_flow`), whose logarithm
    has the slope `growth`. `slope` and `bend` are the inverse link's derivatives.
    """
    score = np.exp(log_flow - log_chance) * (1 if edge.is_above else -1)
    return score * slope, score * (score - growth) * slope**2 - score * bend


@kernel
def other_side(tail: Tail) -> Tail:
    rest, rate = complement(tail.log_chance, 1.0)
    score = rate * tail.score
    curvature = score**2 - rate * (tail.score**2 - tail.curvature)
    return Tail(rest, score, curvature, rate * tail.by_first, rate * tail.by_second)


@inlined_kernel
def _times_power(first: Tail, second: Tail, power: float) -> Tail:
    return Tail(
        first.log_chance + power * second.log_chance,
        first.score + power * second.score,
        first.curvature + power * second.curvature,
        first.by_first + power * second.by_first,
        first.by_second + power * second.by_second,
    )


@kernel
def ratio(top: Tail, bottom: Tail) -> Tail:
    return _times_power(top, bottom, -1.0)


@kernel
def difference(larger: Tail, smaller: Tail) -> Tail:
    """The chance of lying in one tail but not in a smaller one."""
    if smaller.log_chance < larger.log_chance - 700:
        return larger
    return _times_power(larger, other_side(ratio(smaller, larger)), 1.0)
