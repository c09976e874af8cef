"""How the data are written down changes no answer and no interval, under any fitter.

CI gives each case one fitter, and all the changes at once. The long tests take every fitter and
each change alone, so run those of a failing case to see which change is to blame.
"""

import functools
import re

import pytest

from bayesmixed.families.table import FAMILIES
from bayesmixed.formula.bases import BASES
from bayesmixed.formula.functions import MULTI_COLUMN
from bayesmixed.formula.kinds import SMOOTH_KINDS
from bayesmixed.formula.response import MARKS
from bayesmixed.formula.serial import SERIAL_ARGUMENTS
from tests.invariances.answers import answers, fitted_answers, gaps
from tests.invariances.cases import CASES, FITTERS, Problem
from tests.invariances.changes import CHANGES, changed
from tests.support.common import quietly, tiers
from tests.support.monte_carlo import assert_agree, estimated

TOLERANCE = 0.02  # standard errors
PROBLEMS = {name: Problem.of(case) for name, case in CASES.items()}
IN_TURN = [
    (name, case.fitters[place % len(case.fitters)])
    for place, (name, case) in enumerate(CASES.items())
]
IN_TURN += [("cox", "reml")]  # with cluster effects beside a curve whose variance is zero
PRODUCT = [
    (name, fitter, change)
    for name, problem in PROBLEMS.items()
    for change in CHANGES
    if changed(problem, [change]) is not problem
    for fitter in problem.case.fitters
    # Under each basis, it would only repeat reml().
    if not (fitter == "pql" and name.startswith("bs="))
]


@functools.cache
def expected(name, fitter):
    with quietly():
        return fitted_answers(PROBLEMS[name], fitter)


def errors(name, fitter):
    """Boosting gives none for what it left out, and nor do the posterior's three points."""
    own = expected(name, fitter).se
    if (own > 0).all():
        return own
    return own.where(own > 0, expected(name, CASES[name].fitters[0]).se)


def distances(name, fitter, changes):
    with quietly():
        table = fitted_answers(changed(PROBLEMS[name], changes), fitter)
    return gaps(table, expected(name, fitter), errors(name, fitter))


def assert_unchanged(name, fitter, changes):
    largest = distances(name, fitter, changes).groupby(level=0).max()
    assert largest.max(axis=None) < TOLERANCE, f"In standard errors:\n{largest.round(3)}"


def test_the_cases_hold_every_family_term_and_basis():
    text = " ".join(case.formulas for case in CASES.values())
    calls = {*SMOOTH_KINDS, *SERIAL_ARGUMENTS, *MULTI_COLUMN, *MARKS}
    assert set(re.findall(r"(\w+)\(", text)) >= calls
    assert set(re.findall(r"bs='(\w+)'", text)) >= BASES.keys()
    assert {case.family for case in CASES.values()} >= FAMILIES.keys()
    assert {fitter for _, fitter in IN_TURN} == set(FITTERS)
    assert {change for *_, change in PRODUCT} == CHANGES.keys()


@pytest.mark.parametrize(("name", "fitter"), tiers(IN_TURN, quick=IN_TURN[:2]))
def test_all_changes_at_once(name, fitter):
    assert_unchanged(name, fitter, CHANGES)


def test_visits_as_dates():
    """They take the place of another unit of time, and so are not among all changes at once."""
    assert_unchanged("ar", "reml", ["dates"])


def test_a_straight_terms_slope_has_its_coefficients_interval():
    """Also beside a curve whose variance is zero."""
    table = expected("bs=trunc", "reml")
    assert (
        gaps(table.loc["slope"], table.loc["coefficient"], table.se["slope"]).max(axis=None)
        < TOLERANCE
    )


@pytest.mark.long
@pytest.mark.parametrize(("name", "fitter", "change"), PRODUCT)
def test_each_change_under_each_fitter(name, fitter, change):
    assert_unchanged(name, fitter, [change])


@pytest.mark.long
@pytest.mark.parametrize("name", ["slopes", "binomial", "ar", "late entry"])
def test_the_draws_themselves(name):
    def drawn(problem):
        with quietly():
            posterior = problem.model().sample(seed=1, progress=False)
            return estimated(lambda fit: answers(problem, fit)[["estimate", "se"]], posterior)

    assert_agree(drawn(changed(PROBLEMS[name], CHANGES)), drawn(PROBLEMS[name]))
