"""What a kind of response does to the formula and to the rows."""

from typing import Any

import pandas as pd

from bayesmixed.common import Array
from bayesmixed.design.rows import Rows
from bayesmixed.design.structure import Structure
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Outcomes, Response
from bayesmixed.formula.records import Formula, SmoothSpec
from bayesmixed.latent.smooth import Smooth, Surroundings
from bayesmixed.latent.table import fit_smooths
from bayesmixed.terms.evaluate import Evaluator

Specs = list[tuple[SmoothSpec, Surroundings]]


class ResponseKind:
    """As the methods stand, an observation is one row and the formula stays as it is."""

    def __init__(self, family: Family) -> None:
        self.family = family

    def with_columns(self, frame: pd.DataFrame, formula: Formula, learnt: Any) -> pd.DataFrame:
        """With any that its terms need and the data lack."""
        return frame

    def completed(
        self, formula: Formula, response: Response, evaluator: Evaluator
    ) -> tuple[Formula, Family]:
        """With the terms that it adds, and with what the family learns from the observations."""
        return formula, self.family

    def smooths(
        self, specs: Specs, formula: Formula, evaluator: Evaluator, trials: Array
    ) -> list[Smooth]:
        """Fitted to the rows as it counts them."""
        return fit_smooths(specs, evaluator)

    def at_stages(self, structure: Structure, frame: pd.DataFrame, stage: Any) -> pd.DataFrame:
        """The data of design rows, from their observations' and their stages."""
        return frame

    def finished(
        self, structure: Structure, frame: pd.DataFrame, rows: Rows, outcomes: Outcomes
    ) -> Rows:
        """The design's rows, from those that the data `at_stages` have given."""
        return rows

    def typical_stage(self, response: Response) -> int:
        """At which one row stands for a whole observation."""
        return self.family.stages
