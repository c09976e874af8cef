"""A boosting path, step by step."""

import numpy as np
import pandas as pd

from bayesmixed.boosting.path import Path
from bayesmixed.design.design import Design
from bayesmixed.results.tables.sizes import term_sizes


def steps_table(path: Path) -> pd.DataFrame:
    rows = [
        (stage.learner and stage.learner.term, stage.freedom.sum(), stage.loglik)
        for stage in path.stages
    ]
    table = pd.DataFrame(rows, columns=["term", "df", "loglik"]).rename_axis("step")
    entries = np.cumsum([stage.entry_price for stage in path.stages])
    return table.assign(criterion=path.criterion.stopping * table.df + entries - 2 * table.loglik)


def slopes_table(design: Design, path: Path) -> pd.DataFrame:
    """The parametric coefficients of all predictors in the data's units, without the intercepts."""
    structure, slopes = design.structure, {}
    coefficients = np.array([stage.coefficients for stage in path.stages])
    for predictor, span in zip(structure.predictors, structure.fixed_spans, strict=True):
        fixed = predictor.fixed
        reported = fixed.transform @ coefficients[:, span].T
        for label, values, is_constant in zip(fixed.labels, reported, fixed.constant, strict=True):
            if not is_constant:
                slopes[predictor.prefix + label] = values
    return pd.DataFrame(slopes, pd.RangeIndex(len(coefficients), name="step"))


def curves_table(design: Design, path: Path) -> pd.DataFrame:
    """The root mean square of each smooth term."""
    sizes = term_sizes(design, np.array([stage.coefficients for stage in path.stages]))
    return sizes[list(design.structure.smooth_terms)]
