"""Covariances that hold however the rows of a cluster are correlated.

Cluster i has the score uᵢ and the information Aᵢ, and the smooths have the penalty D. With
H = ΣAᵢ + D and S = Σuᵢuᵢᵀ, the covariance is the sandwich

    H⁻¹(S + D)H⁻¹.

Its D stands for the bias of smoothing, as it does in the model's own covariance H⁻¹. That is CR0.
CR1 multiplies S by G/(G − 1), for G clusters. CR3 takes H(H − Aᵢ)⁻¹uᵢ for uᵢ, which makes H⁻¹uᵢ the
change that leaving the cluster out would bring. Tutz's (2001) equation 15 lets S stand for ΣAᵢ too:

    (S + D)⁻¹S(S + D)⁻¹.

The degrees of freedom of sandwich errors, after Bell and McCaffrey.
In coordinates in which the information is I, let cluster i have the leverage Aᵢ. It gives a
combination c of unit length the share aᵢ = cᵀAᵢc of its variance, and that share is estimated from
one squared score. So c has about 1/Σaᵢ² degrees of freedom, less what fitting has used up, for
which Aᵢ(I − Aᵢ)^(−1/2) takes Aᵢ's place. Equal clusters in two equal arms then have the G − 2 of
a t test.
"""

from dataclasses import replace
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array, DataError, listing
from bayesmixed.design.clusters import FEW_CLUSTERS, Clustering, find_clustering
from bayesmixed.design.design import Design
from bayesmixed.likelihood.errors.cluster_scores import Scores, has_marginal_scores, marginal_scores
from bayesmixed.likelihood.errors.working_clusters import Working, WorkingClusters
from bayesmixed.likelihood.record import CovarianceSlopes, Estimate
from bayesmixed.numerics.matrices import covariance_roots
from bayesmixed.progress import ticker

KINDS = ("CR3", "CR0", "CR1", "tutz")
_ALONE = 1 - 1e-4  # the leverage from which no other cluster says anything of a direction
_SLIGHT = 0.0099  # clusters of less leverage are taken as alike, which changes no interval by 2%
_MOST_CELLS = 5 * 10**5


class _Leverages(NamedTuple):
    scores: Array  # as if each cluster had been left out of the fit
    alone: Array  # the information that only one cluster has, which leaves no trace in its score
    support: Array  # for each parametric coefficient, the effective number of clusters behind it


def robust_estimate(
    design: Design, estimate: Estimate, clustering: Clustering, kind: str
) -> Estimate:
    working = WorkingClusters(design, estimate)
    if is_marginal := has_marginal_scores(design, estimate):
        scores = marginal_scores(design, estimate, clustering)
    else:
        scores = Scores(working.scores(clustering), working.information)
    return sandwich(estimate, working, clustering, scores, kind, is_marginal)


def sandwich(
    estimate: Estimate,
    working: Working,
    clustering: Clustering,
    of_clusters: Scores,
    kind: str,
    is_marginal: bool,
    further: Array | float = 0.0,
) -> Estimate:
    """`further` is a part of S that has been summed already."""
    design, (scores, information) = working.design, of_clusters
    structure, width = design.structure, design.structure.width
    # In standardised coefficients, D is 1 for each penalised column, and a τ of zero is no limit.
    scales = np.pad(working.sds, (0, len(information) - width), constant_values=1)
    penalty = np.diag(1.0 * np.pad(~structure.unpenalised, (0, len(information) - width)))
    leverages = _leverages(working, clustering, scores[:, :width] * working.sds)
    scores = scores * scales
    if kind == "CR3":
        scores[:, :width] = leverages.scores
    spread = scores.T @ (scores / clustering.repeats[:, None])
    spread += further * np.outer(scales, scales)
    spread[:width, :width] += leverages.alone
    count = clustering.repeats.sum()

    inverse = _inverse(information * np.outer(scales, scales) + penalty)
    if kind == "tutz":
        if count <= (free := len(penalty) - penalty.trace()):
            raise DataError(
                f"kind='tutz' needs more clusters than the model's {free:.0f} unpenalised "
                f"parameters, and there are {count:.0f}. Use kind='CR3'."
            )
        robust = _inverse(spread + penalty) @ spread @ _inverse(spread + penalty)
    else:
        robust = (
            inverse @ (spread * (count / (count - 1) if kind == "CR1" else 1) + penalty) @ inverse
        )
    robust, inverse = (part * np.outer(scales, scales) for part in (robust, inverse))

    if is_marginal:
        family = slice(width, width + len(estimate.theta.family))
        estimate = replace(
            estimate, family_covariance=robust[family, family], family_cross=robust[family, :width]
        )
    elif not structure.has_probability_weights:  # under which the model's errors mean nothing
        robust += _excess(estimate.covariance.of_columns(slice(width)), inverse)
    remark = f"The standard errors are robust ({kind}), over {clustering}."
    if kind == "tutz":
        remark = f"The standard errors are Tutz's, over {clustering}, and need a right model."
    if len(estimate.theta.family) and not is_marginal:
        remark += " Those of the family's parameters are the model's own."
    if structure.has_probability_weights:
        remark += " The rows have probability weights, so the likelihood is a pseudo-likelihood."
    # Such a fit's errors over rows give way to those over clusters.
    remarks = [
        remark
        for remark in estimate.remarks
        if not remark.startswith("The standard errors are robust")
    ]
    doubts = [doubt for doubt in estimate.doubts if not doubt.startswith("The robust errors")]
    return replace(
        estimate,
        covariance=estimate.covariance.with_matrix(robust[:width, :width]),
        is_robust=True,
        covariance_slopes=sandwich_slopes(working, clustering),
        remarks=(*remarks, remark),
        doubts=(*doubts, *_doubts(design, clustering, leverages.support)),
    )


def _inverse(precision: Array) -> Array:
    root = covariance_roots(precision)[1]
    return root @ root.T


def _excess(whole: Array, given: Array) -> Array:
    """What the variances' own uncertainty has added to the covariance given them."""
    root, inverse_root = covariance_roots(given)
    values, vectors = np.linalg.eigh(inverse_root.T @ whole @ inverse_root)
    return root @ (vectors * (values - 1).clip(0)) @ (root @ vectors).T


def _leverages(working: Working, clustering: Clustering, scores: Array) -> _Leverages:
    """For standardised coefficients. In the coordinates in which H is I, Aᵢ is the leverage."""
    structure, scales = working.design.structure, working.sds
    precision = working.information * np.outer(scales, scales) + np.diag(~structure.unpenalised)
    root, white = covariance_roots(precision)
    whitening, scores = white * scales[:, None], scores @ white
    reported = structure.fixed.transform @ whitening[: structure.fixed.size]
    alone, moments = np.zeros((white.shape[1],) * 2), np.zeros((2, len(reported)))
    with ticker("Weighing the clusters", None) as tick:
        for members, blocks in working.informations(clustering):
            repeats = clustering.repeats[members]
            blocks = whitening.T @ blocks @ whitening / repeats[:, None, None]
            fractions = np.sum(reported @ blocks * reported, axis=2)
            moments += repeats @ fractions, repeats @ fractions**2
            for place in np.flatnonzero(np.einsum("ijj->i", blocks) > _ALONE):
                values, vectors = np.linalg.eigh(blocks[place])
                directions = vectors[:, values > _ALONE]
                blocks[place] -= (directions * values[values > _ALONE]) @ directions.T
                alone += directions @ directions.T
            others = np.eye(len(alone)) - blocks
            scores[members] = np.linalg.solve(others, scores[members, :, None])[:, :, 0]
            tick()
    with np.errstate(invalid="ignore"):  # selection may have taken a coefficient out
        return _Leverages(scores @ root.T, root @ alone @ root.T, moments[0] ** 2 / moments[1])


def _doubts(design: Design, clustering: Clustering, support: Array) -> tuple[str, ...]:
    if clustering.repeats.sum() < FEW_CLUSTERS:
        subject = f"The robust errors rest on only {clustering}"
    elif (is_few := support < FEW_CLUSTERS / 2).any():
        subject = (
            f"The robust errors of {listing(np.array(design.structure.fixed.labels)[is_few])} rest "
            f"mostly on {support[is_few].min():.0f} or so of the {clustering}"
        )
    else:
        return ()
    cure = "Model the correlation, or use sample()."
    if design.structure.has_probability_weights:
        cure = "Trim the largest weights, or merge rare levels."
    return (f"{subject}, so they may be far off. {cure}",)


@singledispatch
def with_row_sandwich(design: Design, estimate: Estimate) -> Estimate:
    """With each row as a cluster, as probability weights need."""
    rows = find_clustering(design, None, "probability_weights=")
    return robust_estimate(design, estimate, rows, "CR3")


def sandwich_slopes(working: Working, clustering: Clustering) -> CovarianceSlopes:
    scales, penalised = working.sds, ~working.design.structure.unpenalised
    precision = working.information * np.outer(scales, scales) + np.diag(penalised)
    white = covariance_roots(precision)[1] * scales[:, None]
    leverages, repeats, others = _largest_leverages(working, clustering, white)
    values, vectors = np.linalg.eigh(leverages)
    values = values * (values < _ALONE)
    values = values * np.sqrt(repeats[:, None] / (1 - values))
    slopes = (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)
    if (count := clustering.repeats.sum() - repeats.sum()) > 0:
        slopes = np.concatenate([slopes, others[None] / np.sqrt(count)])
    nothing = np.zeros(len(slopes))
    return CovarianceSlopes(
        nothing, nothing, white @ white.T, np.sqrt(2) * white @ slopes @ white.T
    )


def _largest_leverages(
    working: Working, clustering: Clustering, white: Array
) -> tuple[Array, Array, Array]:
    """Those, how often each of their clusters is repeated, and the sum of all others."""
    size = white.shape[1]
    most, least = max(_MOST_CELLS // max(size, 1) ** 2, 20), _SLIGHT
    kept, repeats, others = np.empty((0, size, size)), np.empty(0), np.zeros((size, size))
    for members, blocks in working.informations(clustering):
        repeats = np.append(repeats, clustering.repeats[members])
        blocks = white.T @ blocks @ white / clustering.repeats[members, None, None]
        kept = np.concatenate([kept, blocks])
        norms = np.sqrt(np.einsum("ijk,ijk->i", kept, kept))
        if len(norms) > most:  # equal clusters go together, so that their order cannot matter
            least = max(least, np.sort(norms)[-most - 1] * (1 + 1e-6))
        is_kept = norms > least
        others += np.tensordot(repeats * ~is_kept, kept, 1)
        kept, repeats = kept[is_kept], repeats[is_kept]
    return kept, repeats, others
