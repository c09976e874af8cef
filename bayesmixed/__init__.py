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
from bayesmixed.priors.distribution import Prior

__all__ = [
    "DataError",
    "DataWarning",
    "FitWarning",
    "FormulaError",
    "Model",
    "Prior",
    "blocks",
    "compare",
    "cross_validate",
    "load",
    "plots",
    "simulate",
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
