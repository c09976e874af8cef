"""The degrees of freedom of sandwich errors, after Bell and McCaffrey.

In coordinates in which the information is I, let cluster i have the leverage Aᵢ. It gives a
combination c of unit length the share aᵢ = cᵀAᵢc of its variance, and that share is estimated from
one squared score. So c has about 1/Σaᵢ² degrees of freedom, less what fitting has used up, for
which Aᵢ(I − Aᵢ)^(−1/2) takes Aᵢ's place. Equal clusters in two equal arms then have the G − 2 of
a t test.
"""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.clusters import Clustering
from bayesmixed.likelihood.errors.working_clusters import Working
from bayesmixed.likelihood.record import CovarianceSlopes
from bayesmixed.numerics.matrices import covariance_roots

_SLIGHT = 0.0099  # clusters of less leverage are taken as alike, which changes no interval by 2%
_MOST_CELLS = 5 * 10**5
_ALONE = 1 - 1e-4  # where one cluster has all the information, the sandwich takes the model's


def sandwich_slopes(working: Working, clustering: Clustering) -> CovarianceSlopes:
    scales, penalised = working.deviations, ~working.design.structure.unpenalised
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
