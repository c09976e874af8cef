"""What the model predicts at some values of its covariates."""

from typing import Any

from bayesmixed.answers.means import Means
from bayesmixed.answers.table import Answer, answer, quantity_label


def predictions(means: Means, at: Any) -> Answer:
    cells, question = means.cells(at), means.question
    table = means.spread.table(means.at(cells), question.level, question.simultaneous, means.link)
    return answer(means, f"Predicted {quantity_label(means)}", cells, table)
