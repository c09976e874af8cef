"""The terms of a formula as functions to call inside your own ``with pm.Model():``."""

from bayesmixed.bayes.blocks import linear, random_effects, spline, spline_basis

__all__ = ["linear", "random_effects", "spline", "spline_basis"]
