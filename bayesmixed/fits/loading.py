"""Saved fits, read back."""

import os
from typing import Any

from bayesmixed.fits.base import Fit
from bayesmixed.fits.boosting import BoostingFit
from bayesmixed.fits.likelihood import LikelihoodFit
from bayesmixed.fits.posterior import PosteriorFit
from bayesmixed.storage.container import read_fit


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. The file holds data only; none of it is run.

    Raises
    ------
    ValueError
        If the file is damaged, foreign, or from a newer release.
    OSError
        If it is absent or cannot be read.
    """
    design, contents = read_fit(path)
    kinds: dict[str, Any] = {
        "posterior": PosteriorFit,
        "path": BoostingFit,
        "estimate": LikelihoodFit,
    }
    return next(kind for key, kind in kinds.items() if key in contents)(design, **contents)
