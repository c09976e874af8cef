"""The table of each smooth's cross-validated loss."""

import numpy as np
import pandas as pd

from bayesmixed.design.clusters import Clustering
from bayesmixed.design.design import Design
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.smoothing.held_out import Folds

_ROWS = 60  # for each term


def smoothing_table(
    design: Design, estimate: Estimate, clustering: Clustering, count: int | None
) -> pd.DataFrame:
    folds, frames = Folds(design, estimate, clustering, count), []
    for smooth in design.structure.smooths:
        if smooth.variance_labels:
            curve = folds.curve(smooth, estimate.theta.penalty)
            # Most of the interest lies at few degrees of freedom.
            beyond = np.sqrt(curve.edf - smooth.basis.free)
            shown = np.searchsorted(beyond, np.linspace(beyond[0], beyond[-1], _ROWS))
            shown = np.union1d(shown, [curve.best])
            excess = curve.losses[:, shown] - curve.losses[:, [curve.best]]
            errors = excess.std(axis=0, ddof=1) * np.sqrt(len(excess))
            columns = {"edf": curve.edf[shown], "loss": excess.sum(axis=0), "se": errors}
            frames.append(pd.DataFrame({"term": smooth.label, **columns}))
    return pd.concat(frames, ignore_index=True)
