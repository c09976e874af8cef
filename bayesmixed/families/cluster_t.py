"""Gaussian rows in clusters that are multivariate t, which is robust to outlying clusters.

The clusters' weights belong to their distribution, `populations.student`. Given those, the rows
are Gaussian, with the weights as precisions.
"""

from bayesmixed.families.gaussian import Gaussian
from bayesmixed.families.records import Parameter, Sample, StartingValue
from bayesmixed.families.student import NU

_OBSTACLE = "each cluster has a σ of its own already. Use family='student' or 'gaussian'."


class ClusterT(Gaussian):
    name = "cluster_t"
    takes_partitions = False
    links = ("identity",)
    clusters = "student"
    tail = None
    declared = (
        Parameter("sigma", obstacle=_OBSTACLE),
        Parameter("nu", obstacle="it belongs to clusters, not to rows. Use family='student'."),
    )

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        return super().starting_values(sample) | {"nu": NU}
