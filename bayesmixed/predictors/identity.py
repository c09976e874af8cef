"""The predictors of most models, which are linear in all coefficients."""

from bayesmixed.predictors.protocol import PredictorMap


class Identity(PredictorMap):
    """It constrains nothing, and computes nothing."""

    label = "a linear predictor"
