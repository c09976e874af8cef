"""The table of an answer, which says beneath itself what its numbers are."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayesmixed.answers.covariates import crossed
from bayesmixed.answers.means import Means
from bayesmixed.common import Array
from bayesmixed.formula.response import measured
from bayesmixed.results.tables.display import TextTable, without_mathjax
from bayesmixed.results.tables.estimates import Table, beside
from bayesmixed.results.tables.evidence_columns import limits_note

_CLUSTERS = {
    "zero": "for a typical cluster, whose effects are zero",
    "marginal": "over the population of clusters",
    "conditional": "with the clusters' own effects",
}


class Answer(TextTable):
    """A DataFrame that prints ``attrs["note"]`` beneath itself."""

    def __repr__(self) -> str:
        # Cut to the terminal's width, it would lose the intervals, which stand in the middle.
        limits = {name: pd.get_option(f"display.{name}") for name in ("max_rows", "min_rows")}
        table = self.to_string(**limits, show_dimensions="truncate")
        return "\n".join([table, *textwrap.wrap(self.attrs.get("note", ""), 90)])

    def _repr_html_(self) -> str | None:
        if (table := super()._repr_html_()) is None:
            return None
        return table + without_mathjax(f"<p>{html.escape(self.attrs.get('note', ''))}</p>")


def noted(table: pd.DataFrame, sentences: Sequence[str]) -> Answer:
    result = Answer(table)
    result.attrs["note"] = " ".join(sentences)
    return result


def quantity_label(means: Means, as_event: bool = False) -> str:
    """What the means are of, as for an axis. An event's chance is "P(event)", unless `as_event`."""
    family, question = means.design.family, means.question
    response = means.design.structure.formula.response
    if question.predictor and (question.scale == "link" or family.is_nominal):
        name = family.predictor_name(question.predictor)
        return name if question.scale == "link" else f"exp({name})"
    if question.predictor:
        return family.parameter_of(question.predictor).name
    if family.is_hazard:
        return "survival" if means.is_of_response else "log hazard"
    name = measured(response).label
    if response.calls("cbind"):
        name = f"share of {response.arguments[0].label}"
    if not means.is_of_response:
        return name if family.mean_link == "identity" else f"predictor of {name}"
    if means.categories:
        return f"probability of {name}"
    if not family.categories:
        return name
    event = f"{name} = {family.categories[1]}"
    return event if as_event else f"P({event})"


def answer(
    means: Means,
    subject: str,
    cells: pd.DataFrame,
    table: Table,
    *,
    varied: Sequence[str] = (),
    contrasts: list[str] | None = None,
    evidence: dict[str, Array] | None = None,
) -> Answer:
    """The rows run through the contrasts, within those the cells, and then the categories.

    `varied` names the covariates that were not held, though the cells lack them.
    """
    held, evidence = means.held([*cells, *varied]), evidence or {}
    # These are known by numbers for now, since a covariate may have their names.
    labels = {0: ("contrast", contrasts or ()), 1: ("category", means.categories)}
    outer, inner = ([pd.Series(v, name=key)] if v else [] for key, (_, v) in labels.items())
    rows = crossed(*outer, cells, *inner, held)
    names = {key: name for key, (name, values) in labels.items() if values}
    covariates = {str(k): v for k, v in rows.items() if k not in labels}
    result = Answer(beside(covariates, table, [*names.values(), *evidence]))
    for key, name in names.items():
        result.insert(list(rows).index(key), name, rows[key])
    for name in result.columns[rows.shape[1] - held.shape[1] : rows.shape[1]]:
        result[name] = result.pop(name)  # what was held matters least
    result = result.assign(**evidence)
    kinds = {name: means.held_at(name) for name in held}
    note = _note(means, subject, held, kinds, [*cells, *varied])
    if means.question.within is not None:
        note += " " + limits_note(means.question.within, evidence)
    elif means.question.simultaneous and "p" in evidence:
        note += " The p-values allow for all rows."
    result.attrs = {"quantity": subject, "held": kinds, "note": note}
    return result


def _note(
    means: Means, subject: str, held: pd.DataFrame, kinds: dict[str, str], named: list[str]
) -> str:
    question, design = means.question, means.design
    clauses, nested, balanced = [subject], means.nested(named), means.balanced(named)
    if question.average == "equal":
        if balanced:
            clauses.append(f"averaged equally over {', '.join(balanced)}")
    elif question.average:
        has_trials = (design.response.trials != 1).any()
        clauses.append(f"averaged over the fitted {'trials' if has_trials else 'rows'}")
    if design.structure.has_random_effects or design.banded_blocks:
        clauses.append(_CLUSTERS[question.groups])
    sentences = [", ".join(clauses)]
    if nested:
        how = (
            "equally within each cell"
            if question.average == "equal"
            else "as in each cell's fitted rows"
        )
        sentences.append(f"Nested, and so averaged {how}: {', '.join(nested)}")
    for kind in ("mean", "median", "mode"):
        if names := [f"{k} = {_shown(held[k].iloc[0])}" for k in held if kinds[k] == kind]:
            sentences.append(f"Held at the {kind}: {', '.join(names)}")
    reach = "hold for all rows at once" if question.simultaneous else "are pointwise"
    sentences.append(f"The {100 * question.level:g}% intervals {reach}")
    if error := means.spread.simulation_error:
        sentences.append(f"The standard errors are simulated, to about {error:.0%}")
    return ". ".join(sentences) + "."


def _shown(value: Any) -> str:
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return str(value.round("s"))
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def predictions(means: Means, at: Any) -> Answer:
    cells, question = means.cells(at), means.question
    table = means.spread.table(means.at(cells), question.level, question.simultaneous, means.link)
    return answer(means, f"Predicted {quantity_label(means)}", cells, table)
