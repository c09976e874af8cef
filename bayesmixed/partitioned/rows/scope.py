"""What a model of a Dask DataFrame can have. All else is refused by name."""

from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import pandas as pd

from bayesmixed.common import FormulaError
from bayesmixed.design.series import coupling_term
from bayesmixed.design.structure import Structure
from bayesmixed.families.protocol import Family
from bayesmixed.formula.bases import THIN_PLATES
from bayesmixed.formula.functions import argument
from bayesmixed.formula.records import CRITERIA, Expression, Formula, GroupSpec
from bayesmixed.formula.response import MARKS
from bayesmixed.formula.smooths import margins_of

MAX_EFFECTS = 3
MAX_SMALL_LEVELS = 500
MAX_DISTINCT = 2000  # up to which all of a column's values are known


def refuse(what: str, cure: str = "") -> NoReturn:
    cure = f"{cure}, or bring" if cure else "Bring"
    raise FormulaError(
        f"A model of a Dask DataFrame cannot have {what}. {cure} the rows here with compute()."
    )


def check_model(
    formulas: Sequence[Formula], family: Family, select: bool, amounts: dict[str, Any]
) -> None:
    """`amounts` has the weights and the precisions."""
    formula, *others = formulas
    if others:
        refuse(f"a formula for {others[0].response.label}")
    if formula.response.calls(*MARKS):
        refuse(f"censoring or standard errors in the response {formula.response.label}")
    if not family.takes_partitions:
        refuse(
            f"the {family.name} family", "Use gaussian, bernoulli, binomial, poisson or negbinomial"
        )
    if select:
        refuse("select=True")
    if label := coupling_term(formula):
        refuse(label)
    for name, given in amounts.items():
        if not isinstance(given, str | None):
            refuse(f"{name} that are given as numbers", "Put them in a column, and give its name")
    for group in formula.groups:
        _check_group(group)
    for smooth in formula.smooths:
        is_curve = smooth.kind in ("s", "rw") and len(smooth.covariates) == 1
        if not (is_curve or "neighbours" in smooth.options):
            refuse(smooth.label, "Use curves of one covariate and te(x, z) of P-splines")
        if smooth.smoothing and smooth.smoothing.rule in CRITERIA:
            refuse(f"{smooth.label} with {smooth.smoothing}", "Give df as a number")
    for call in expressions_of(formula):
        if call.calls("median", "quantile") or (call.calls("ns", "bs") and argument(call, "df")):
            refuse(
                f"{call.label}, which needs the order of all rows", "Write its numbers or knots out"
            )


def _check_group(group: GroupSpec) -> None:
    if group.mass_points:
        refuse(f"mass points for {group.name}")
    for bar in group.bars:
        if bar.curve:
            refuse(bar.curve.label)
    for factor in group.factors:
        if not (
            factor.kind == "column" or (factor.calls("C") and factor.arguments[0].kind == "column")
        ):
            refuse(f"the grouping factor {factor.label}", "Put its labels in a column")


def expressions_of(formula: Formula) -> Iterator[Expression]:
    """The response, the covariates, and all that lies within them."""
    for whole in (formula.response, *formula.covariates()):
        yield from whole.parts()


def check_distinct(formula: Formula, counts: pd.Series) -> None:
    """Given the representatives' number of distinct values, by label."""
    for smooth in formula.smooths:
        for margin, covariate in zip(margins_of(smooth), smooth.covariates, strict=True):
            options = margin.options
            needs_all = options["bs"] in THIN_PLATES or options.get("knots") == "quantile"
            if (needs_all or smooth.kind == "rw") and counts[covariate.label] > MAX_DISTINCT:
                refuse(
                    f"{smooth.label} with knots at the data's values, of which it has over "
                    f"{MAX_DISTINCT}",
                    "Use the default P-spline, with equally spaced or given knots",
                )


def check_terms(structure: Structure) -> None:
    if not structure.predictor_map.is_linear:
        refuse(structure.predictor_map.label)
    for label, levels in structure.fixed.parametric.levels.items():
        if len(levels) > MAX_DISTINCT:
            refuse(f"the factor {label}, with over {MAX_DISTINCT} levels", "Give it random effects")
    if (
        structure.groups
        and len((large := structure.groups[structure.order[-1]]).effects) > MAX_EFFECTS
    ):
        refuse(f"more than {MAX_EFFECTS} effects for each level of {large.name}")
