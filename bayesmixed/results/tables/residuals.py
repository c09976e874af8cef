"""Residuals of the fitted rows, for every family."""

import numpy as np
import pandas as pd

from bayesmixed.design.design import Design
from bayesmixed.families.records import Given
from bayesmixed.families.row_terms import RowTerms
from bayesmixed.results.inference import Inference


def residual_table(inference: Inference, design: Design, predictor: int = 0) -> pd.DataFrame:
    """At the estimates: each row's `predictor`, and its `working` and `pearson` residuals.

    A working residual is in the units of that predictor: the score over the information.
    """
    family, response = design.family, design.response
    parameters = np.atleast_2d(inference.theta.family).mean(axis=0)
    fitted = design.predictor(inference.mean[: design.structure.size])
    fitted = design.with_banded(fitted, parameters)
    terms = RowTerms(family, design.outcomes, fitted, parameters)
    by_row = np.array(terms.independent_scores())
    by_row[:, 0, family.gap_rows(design.outcomes)] = 0
    scores, information = ([np.bincount(design.source, row) for row in part] for part in by_row)

    fitted = fitted.reshape(-1, len(design.y))[:, design.leading]
    values = family.all_parameters(parameters, np.exp(fitted[1:]))
    given = Given(family.unlinked(fitted[0])[0], values, response.trials, response.precision)
    y = design.y[design.leading]
    working, pearson = family.residuals(y, fitted[0], given, scores[0], information[0])
    if predictor:
        with np.errstate(invalid="ignore"):  # a hurdle's zeros say nothing of its other parameters
            working = scores[predictor] / information[predictor]
    columns = {"predictor": fitted[predictor], "working": working, "pearson": pearson}
    return pd.DataFrame(columns, design.frame.index[design.usable])
