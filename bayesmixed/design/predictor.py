"""The frozen terms of one formula: the mean's, or those of one of the family's parameters."""

from dataclasses import dataclass

from bayesmixed.common import Array
from bayesmixed.data.labels import level_codes
from bayesmixed.design.fixed import Fixed
from bayesmixed.formula.records import Formula
from bayesmixed.latent.grouping import Grouping
from bayesmixed.latent.smooth import Smooth
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import Parametric


@dataclass(frozen=True)
class Predictor:
    """Its labels are as the formula has them. `Structure` joins the predictors of a model."""

    parameter: str | None  # None for the mean
    formula: Formula
    fixed: Fixed
    smooths: tuple[Smooth, ...]
    whole_smooths: tuple[Smooth, ...]  # with the trends that other terms alias
    groups: tuple[Grouping, ...]

    @property
    def prefix(self) -> str:
        """What its labels start with, wherever they stand beside another predictor's."""
        return "" if self.parameter is None else f"{self.parameter}_"

    def unknown_levels(self, evaluator: Evaluator) -> dict[str, Array]:
        """By fixed factor, marks for the rows with a level that the fit never saw."""
        levels = dict(self.fixed.parametric.levels)
        bars = [bar for group in self.groups for bar in group.bars]
        for bar in bars:
            levels |= bar.levels if isinstance(bar, Parametric) else {}
        factors = {(own, levels.get(own.label)) for own in self.formula.parametric_factors()}
        for smooth in (*self.smooths, *(bar for bar in bars if isinstance(bar, Smooth))):
            if set(smooth.spec.covariates[0].columns) <= set(evaluator.frame):  # else left out
                factors |= {(smooth.spec.covariates[0], smooth.levels)}
            factors |= {(smooth.spec.by, smooth.by_levels)} if smooth.spec.by else set()
        found: dict[str, Array] = {}
        for factor, known in sorted(factors, key=lambda pair: pair[0].label):
            if (
                known
                and (new := level_codes(evaluator.labels(factor), known)[0] >= len(known)).any()
            ):
                found[factor.label] = found.get(factor.label, False) | new
        return found
