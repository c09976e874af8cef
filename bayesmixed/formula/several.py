"""A model's formulas: the mean's, and then one for each parameter that has a predictor."""

from collections.abc import Sequence
from dataclasses import replace

from bayesmixed.common import FormulaError
from bayesmixed.formula.parse import parse_formula
from bayesmixed.formula.records import Columns, Expression, Formula, GroupSpec
from bayesmixed.formula.response import measured


def parse_formulas(texts: str | Sequence[str], columns: Columns) -> tuple[Formula, ...]:
    """In the later ones, the parameter's name stands for the response."""
    if not isinstance(texts, list | tuple):
        return (parse_formula(texts, columns),)  # type: ignore[arg-type]
    if not texts:
        raise FormulaError("The list of formulas is empty. Start it with 'response ~ terms'.")
    mean = parse_formula(texts[0], columns)
    spellings = {frozenset(group.factors): group for group in mean.groups}
    return mean, *(_of_parameter(text, columns, mean, spellings) for text in texts[1:])


def _of_parameter(
    text: str, columns: Columns, mean: Formula, spellings: dict[frozenset[Expression], GroupSpec]
) -> Formula:
    if isinstance(text, str) and text.lstrip().startswith("~"):
        raise FormulaError(
            f"Name the parameter that {text!r} is for, as in 'sigma {text.strip()}'."
        )
    formula, response = parse_formula(text, columns, mean), mean.response
    if formula.response.kind != "column":
        raise FormulaError(
            f"In {text!r}, write the parameter's name alone before the '~'. Its predictor is of "
            "its logarithm, or of a probability's logit, already."
        )
    if formula.serial:
        raise FormulaError(f"{formula.serial.label} belongs in the first formula, not in {text!r}.")
    if set(measured(response).columns) <= {*formula.covariate_columns(), *formula.group_columns()}:
        raise FormulaError(
            f"{text!r} uses the response {response.label}, whose distribution cannot depend on "
            "its own value. Use the covariates that predict it instead."
        )
    # a:b and b:a are one grouping factor, which keeps its first spelling.
    groups = []
    for group in formula.groups:
        first = spellings.setdefault(frozenset(group.factors), group)
        groups.append(replace(group, name=first.name, factors=first.factors))
    return replace(formula, groups=tuple(groups))
