"""The unshrunk fit of all candidates, by which boosting's error is measured.

Boosting's estimate is biased, by stopping early and by the terms that it leaves out. This fit is
not. It takes one Newton step from boosting's, at the same variances, with each curve's smoothness
by REML. If it has the covariance V and lies d from boosting's, then the truth's mean square
distance from boosting's is V + ddᵀ. An interval of 1.96 such errors contains this fit's of 1.69
standard errors, whatever d is.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayesmixed.common import Array
from bayesmixed.design.design import Design

_ALIASED = 1e-9  # the fraction of a column's information that counts as none
# A curve's prior variance times its largest information, and so from flat to unpenalised.
_VARIANCES = np.geomspace(1e-6, 1e11, 400)
_EVIDENCE = 2.0  # in 2·log-likelihood, from which a curve that was left out counts as bent


class Reference(NamedTuple):
    held: Array  # marks the columns that it does not fit either
    smooth: Array  # τ
    precision: Array  # of the columns that are not held, and else zero
    covariance: Array
    gap: Array  # its coefficients less boosting's

    @property
    def gradient(self) -> Array:
        """Of its penalised log-likelihood, at boosting's coefficients."""
        return self.precision @ self.gap


def reference_fit(
    design: Design, information: Array, score: Array, coefficients: Array, chosen: Array
) -> Reference:
    """From the information and the score at boosting's coefficients, with the random effects
    integrated out. `chosen` marks the columns of the intercept and of the selected terms."""
    structure = design.structure
    flat = _flat_columns(design, information, chosen)
    wiggles = coefficients * ~structure.unpenalised
    score = score + information @ wiggles  # with the penalised columns at their priors' mean
    sds = flat.astype(float)
    units = np.where(structure.unpenalised, 1, structure.penalties.sum(axis=0)) ** -0.5

    def set_smoothness(spans: Collection[slice], are_chosen: bool) -> None:
        """Of each curve, given the curves that are not among these."""
        for span in spans:
            sds[span] = 0
        fitted, precision = _precision(information, sds, flat)
        root = np.linalg.cholesky(precision)
        fitted_score = linalg.solve_triangular(root, score[fitted], lower=True)
        for span in spans:
            shared = linalg.solve_triangular(root, information[fitted, span], lower=True)
            scales = np.outer(units[span], units[span])
            sds[span] = units[span] * _sd(
                (information[span, span] - shared.T @ shared) * scales,
                (score[span] - fitted_score @ shared) * units[span],
                (information[span, span] * scales).trace(),
                are_chosen,
            )

    spans = [span for span in structure.penalised_spans if span.stop > span.start]
    selected = [span for span in spans if chosen[span].any()]
    for span in selected:
        set_smoothness([span], True)
    if others := [span for span in spans if span not in selected]:
        set_smoothness(others, False)
    for span in selected if len(spans) > 1 else ():
        set_smoothness([span], True)

    fitted, precision = _precision(information, sds, flat)
    whole = np.zeros(information.shape)
    whole[np.ix_(fitted, fitted)] = precision
    covariance = inverse_within(whole, sds > 0)
    smooth = np.array(
        [(sds / units)[entry.span].max(initial=0) for entry in structure.hyperparameters]
    )
    return Reference(sds == 0, smooth, whole, covariance, covariance @ score - wiggles)


def inverse_within(precision: Array, marks: Array) -> Array:
    """The covariance of the marked columns, with the others held."""
    inverse, within = np.zeros(precision.shape), np.ix_(marks, marks)
    if marks.any():
        inverse[within] = linalg.cho_solve(
            (np.linalg.cholesky(precision[within]), True), np.eye(marks.sum())
        )
    return inverse


def _precision(information: Array, sds: Array, flat: Array) -> tuple[Array, Array]:
    fitted = np.flatnonzero(sds)
    penalty = ~flat[fitted] / sds[fitted] ** 2
    return fitted, information[np.ix_(fitted, fitted)] + np.diag(penalty)


def _sd(information: Array, score: Array, size: float, is_chosen: bool) -> float:
    """τ of a curve whose coefficients are independent. REML's own would often be zero, and the
    band that of a straight line, so this is one standard error wigglier."""
    values, vectors = np.linalg.eigh(information)
    if not (informed := values > 1e-13 * max(size, 0)).any():
        return 0.0
    values, squares = values[informed], (score @ vectors[:, informed]) ** 2
    variances = _VARIANCES[:, None] / max(size, values[-1])
    ratios = variances * values
    gains = np.sum(variances * squares / (1 + ratios) - np.log1p(ratios), axis=1)
    if not is_chosen and gains.max() < _EVIDENCE:
        return 0.0
    last = np.flatnonzero(gains >= gains.max() - 1)[-1]
    around = slice(last, last + 2)
    return float(np.interp(1 - gains.max(), -gains[around], variances[around, 0]) ** 0.5)


def _flat_columns(design: Design, information: Array, chosen: Array) -> Array:
    """The unpenalised columns, less the aliased ones. If those left out are too many to fit, then
    of them only the ones that go with the chosen columns more than by chance."""
    free, constant = design.structure.unpenalised, design.structure.constant
    first = np.r_[np.flatnonzero(constant), np.flatnonzero(free & chosen & ~constant)]
    others = np.flatnonzero(free & ~chosen & (information.diagonal() > 0))
    count = design.count * design.moments[3]  # each trial counts
    if len(others) > (most := int(max(count / 4, min(count / 2, 20)))):
        marks = independent_columns(information, first)
        explained, by_constant = (
            np.einsum("ij,ij->j", information[:, others], inverse @ information[:, others])
            for inverse in (inverse_within(information, by) for by in (marks, marks & constant))
        )
        fractions = (explained - by_constant) / (information.diagonal()[others] - by_constant)
        by_chance = special.chdtri(max((marks & ~constant).sum(), 1), 1 / len(others)) / count
        closest = np.argsort(-fractions, kind="stable")[:most]
        others = others[closest[fractions[closest] > by_chance]]
    return independent_columns(information, np.r_[first, others])


def independent_columns(information: Array, columns: Array) -> Array:
    """Marks those of the columns that the ones before them do not span."""
    marks, block = np.zeros(len(information), dtype=bool), information[np.ix_(columns, columns)]
    root = np.zeros(block.shape)
    for place, column in enumerate(columns):
        left = block[place:, place] - root[place:, :place] @ root[place, :place]
        if left[0] > _ALIASED * abs(block[place, place]):
            marks[column], root[place:, place] = True, left / np.sqrt(left[0])
    return marks
