"""Residuals of the fitted rows, for every family."""

import numpy as np
import pandas as pd

from bayesmixed.design.design import Design
from bayesmixed.families.records import Given
from bayesmixed.families.rows import RowTerms
from bayesmixed.results.inference import Inference
from bayesmixed.system.jacobian import predictor_at


def residual_table(inference: Inference, design: Design) -> pd.DataFrame:
    """At the estimates: each row's `predictor`, and its `working` and `pearson` residuals.

    They are the score over the information, and over its square root.
    """
    coefficients = inference.mean
    parameters = np.atleast_2d(inference.variances.family).mean(axis=0)
    predictor = predictor_at(design.structure, design.rows, coefficients)
    family, response = design.family, design.response
    terms = RowTerms(family, design.outcomes, predictor, parameters)
    score, information = (
        np.bincount(design.source, part) for part in (terms.score, terms.information[0, 0])
    )
    y, predictor = design.y[design.leading], predictor[design.leading]
    values = family.all_parameters(parameters)
    given = Given(family.unlinked(predictor)[0], values, response.trials, response.precision)
    working, pearson = family.residuals(y, predictor, given, score, information)
    columns = {"predictor": predictor, "working": working, "pearson": pearson}
    return pd.DataFrame(columns, design.frame.index[design.usable])
