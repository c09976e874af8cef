"""Bayesian structured additive mixed models from one formula."""

import importlib
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from bayesmixed import plots, simulate
from bayesmixed.common import DataError, DataWarning, FitWarning, FormulaError
from bayesmixed.comparison import compare
from bayesmixed.cross_validation import cross_validate
from bayesmixed.fits.loading import load
from bayesmixed.model import Model
from bayesmixed.planning import power
from bayesmixed.pooling import pool, tipping_point
from bayesmixed.priors.distribution import Prior
from bayesmixed.ranking import anova, loo_compare

__all__ = [
    "DataError",
    "DataWarning",
    "FitWarning",
    "FormulaError",
    "Model",
    "Prior",
    "anova",
    "blocks",
    "compare",
    "cross_validate",
    "load",
    "loo_compare",
    "plots",
    "pool",
    "power",
    "simulate",
    "tipping_point",
]

try:
    __version__ = version("bayesmixed")
except PackageNotFoundError:
    __version__ = "unknown"


def __getattr__(name: str) -> Any:
    # Importing PyMC takes seconds, which a likelihood fit should not pay.
    if name == "blocks":
        return importlib.import_module("bayesmixed.blocks")
    raise AttributeError(f"module 'bayesmixed' has no attribute {name!r}")
