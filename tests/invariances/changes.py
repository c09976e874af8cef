"""Other ways to write the same data down. Each gives None where it does not apply."""

from dataclasses import replace

import pandas as pd

SPELL = ("start", "entry", "stop")


def _recoded(problem, recodings, **fields):
    """With each named column passed through its function, in every table that has it."""
    if not recodings.keys() & set(problem.rows):
        return None
    tables = {name: getattr(problem, name) for name in ("rows", "asked", "landmarks", "regions")}
    for name, table in tables.items():
        fields[name] = table.assign(**{c: recodings[c](table[c]) for c in recodings if c in table})
    return replace(problem, **fields)


def _rescaled(problem, **units):
    recodings = {name: lambda column, unit=unit: column * unit for name, unit in units.items()}
    return _recoded(problem, recodings, units=problem.units | units)


def _shifted(problem, **origins):
    """The origins are in the case's first units."""

    def moved(column):
        return column + origins[column.name] * problem.units.get(column.name, 1)

    return _recoded(problem, dict.fromkeys(origins.keys() - problem.case.anchored, moved))


def spells_cut(problem):
    if problem.case.support != "survival":
        return None
    rows, start = problem.rows, "start" if "start" in problem.rows else "entry"
    # Whole spells of one kind stay, so that the cut changes the rows' mix of covariates.
    cut = rows[rows.x > rows.x.quantile(0.3)]
    middle = 0.6 * cut[start] + 0.4 * cut.stop
    parts = [rows.drop(cut.index), cut.assign(stop=middle, event=0), cut.assign(**{start: middle})]
    return replace(problem, rows=pd.concat(parts, ignore_index=True))


def trials_written_out(problem):
    if problem.case.family != "binomial":
        return None
    rows = problem.rows.loc[problem.rows.index.repeat(problem.rows.n)]
    rows = rows.assign(y=1 * (rows.groupby(level=0).cumcount() < rows.y), n=1)
    case = replace(
        problem.case, formulas=problem.case.formulas.replace(" | trials(n)", ""), family="bernoulli"
    )
    return replace(problem, case=case, rows=rows.reset_index(drop=True))


def rows_tallied(problem):
    if not problem.rows.duplicated().any():
        return None
    tally = problem.rows.value_counts(sort=False).rename("count").reset_index()
    return replace(problem, rows=tally, repeats="count")


def rows_shuffled(problem):
    return replace(problem, rows=problem.rows.sample(frac=1, random_state=1))


def levels_reordered(problem):
    """New labels, which sort in another order and so give another reference level."""

    def relabelled(column):
        return column.map(lambda label: f"m{(5 * int(label[1:]) + 13) % 17:02}")

    return _recoded(problem, dict.fromkeys(["f", "g", "h", "half", "region"], relabelled))


def covariates_unit(problem):
    # A thin plate takes its covariates to share a unit.
    return _rescaled(problem, x=1e-4, u=3e3, v=3e3)


def covariates_origin(problem):
    return _shifted(problem, x=500, u=-40, v=2000)


def time_unit(problem):
    return _rescaled(problem, t=1 / 12, **dict.fromkeys(SPELL, 365.25))


def time_origin(problem):
    return _shifted(problem, t=24_000, **dict.fromkeys(SPELL, 60))


def time_as_dates(problem):
    """Weekly visits. Dates count in days."""

    def dated(column):
        return pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * column, "D")

    if "t" in problem.units:
        return None
    return _recoded(problem, {"t": dated}, units=problem.units | {"t": 7})


def response_unit(problem):
    if problem.case.support not in ("real", "positive", "nonnegative"):
        return None
    return _rescaled(problem, **dict.fromkeys(["y", "upper", "error", "o"], 2e4))


def response_origin(problem):
    if problem.case.support != "real" or "link" in problem.case.family:
        return None
    return replace(_shifted(problem, y=-300, upper=-300), origin=-300 * problem.units.get("y", 1))


def precision_unit(problem):
    return _rescaled(problem, p=1e4)


# In the order in which they are made, when all are.
CHANGES = {
    "spells": [spells_cut],
    "trials": [trials_written_out],
    "tally": [rows_tallied],
    "order": [rows_shuffled, levels_reordered],
    "covariates": [covariates_unit, covariates_origin],
    "time": [time_unit, time_origin],
    "dates": [time_as_dates],
    "response": [response_unit, response_origin],
    "precision": [precision_unit],
}


def changed(problem, names):
    """The same object, if none of the changes applies."""
    for name in names:
        for change in CHANGES[name]:
            problem = change(problem) or problem
    return problem
