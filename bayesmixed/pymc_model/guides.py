"""Which of a sketch's terms a part of a PyMC model is shaped like."""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.joining import Share
from bayesmixed.latent.smooth import Smooth
from bayesmixed.numerics.matrices import lower_root
from bayesmixed.pymc_model.shaping import Shaper


class CurveGuide(NamedTuple):
    """A smooth that is to be shaped like one of the sketch's."""

    shaper: Shaper
    smooth: Smooth


class EffectsGuide(NamedTuple):
    """Effects that are to be shaped like a share of one of the sketch's grouping factors."""

    shaper: Shaper
    share: Share
    to_sketch: Array  # times a level's effects, they are the share's

    @property
    def root(self) -> Array:
        """The lower triangular root of their covariance at the start."""
        return lower_root(self._from_sketch(self.shaper.sketch.theta.roots))

    @property
    def units(self) -> Array:
        """The deviations that the data could just tell from zero."""
        return np.linalg.norm(self._from_sketch(self.shaper.sketch.units.roots), axis=1)

    def _from_sketch(self, roots: Array) -> Array:
        return np.linalg.solve(self.to_sketch, self.share.root_of(roots))
