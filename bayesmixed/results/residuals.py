"""Residuals of the fitted rows, for every family."""

import numpy as np
import pandas as pd

from bayesmixed.design.design import Design
from bayesmixed.results.inference import Inference
from bayesmixed.system.jacobian import predictor_at


def residual_table(inference: Inference, design: Design) -> pd.DataFrame:
    """At the estimates: each row's `predictor`, and its `working` and `pearson` residuals.

    They are the score over the information, and over its square root.
    """
    coefficients = inference.mean
    parameters = np.atleast_2d(inference.variances.family).mean(axis=0)
    predictor = predictor_at(design.structure, design.rows, coefficients)
    terms = design.family.terms(design.y, design.trials, predictor, parameters)
    score, information = (
        np.bincount(design.source, part) for part in (terms.score, terms.information)
    )
    working, pearson = score / information, score / np.sqrt(information)
    if design.family.support == "real" and design.family.link == "identity":
        # A t's score bends outliers back towards zero, which would hide them.
        working = design.y - predictor
        pearson = working / parameters[0]
    elif design.family.name == "quasipoisson":
        pearson /= np.sqrt(parameters[0])
    columns = {"predictor": predictor[design.stage == 0], "working": working, "pearson": pearson}
    return pd.DataFrame(columns, design.frame.index[design.usable])
