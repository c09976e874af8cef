"""What the families of positive responses share. Their kernels give the density of log y."""

from typing import ClassVar

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Outcomes, Parameter
from bayesmixed.families.responses import read_positive
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator


class PositiveWithShape(Family):
    support = "positive"
    synonyms: ClassVar[dict[str, str]] = {"shape": "alpha"}
    declared = (Parameter("alpha"),)

    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, None]:
        return read_positive(response, evaluator, self.name), None

    def base_measure(self, outcomes: Outcomes) -> Array:
        return -np.log(outcomes.y)
