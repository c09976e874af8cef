"""Every public name has an entry in the manual's reference, with an example that runs."""

import contextlib
import doctest
import inspect
import re

import pytest

import bayesmixed as bm
from bayesmixed.checks.records import Finding
from bayesmixed.comparison import Comparison
from bayesmixed.evaluation.folds import CrossValidation
from bayesmixed.fits.base import Fit
from bayesmixed.fits.check import Check
from bayesmixed.likelihood.record import IntegrationError
from bayesmixed.results.diagnostics.diagnosis import Diagnosis
from bayesmixed.results.tables.summary import Report
from tests.support.common import ROOT

RETURNED = [Fit, *Fit.__subclasses__(), Report, Diagnosis, Check, Finding, IntegrationError]
RETURNED += [Comparison, CrossValidation]
SUBJECTS = {name: getattr(bm, name) for name in bm.__all__} | {
    own.__name__: own for own in RETURNED
}
PAGES = "".join(page.read_text() for page in ROOT.glob("docs/reference/api/*.rst"))


def members_of(name):
    """Those that have a docstring of their own."""
    subject = SUBJECTS[name]
    if inspect.ismodule(subject):
        return {own: getattr(subject, own) for own in subject.__all__}
    return {
        own: member
        for own, member in inspect.getmembers(subject if inspect.isclass(subject) else None)
        if (inspect.isfunction(member) or isinstance(member, property))
        and not own.startswith("_")
        and (subject is Fit or not issubclass(subject, Fit) or not hasattr(Fit, own))
    }


def examples_of(thing):
    return doctest.DocTestParser().get_examples(inspect.getdoc(thing) or "")


def code_of(thing):
    return "".join(own.source for own in examples_of(thing))


@pytest.mark.parametrize("name", SUBJECTS)
def test_it_has_an_entry_and_all_its_members_have_examples(name):
    subject = SUBJECTS[name]
    assert re.search(rf"^\.\. auto\w+:: ([\w.]+\.)?{name}\b", PAGES, re.MULTILINE)
    assert examples_of(subject)
    assert not [own for own, member in members_of(name).items() if own not in code_of(member)]
    attributes = inspect.getdoc(subject).partition("\nAttributes\n")[2].partition("\nExamples")[0]
    for own in re.findall(r"^(\w+) :", attributes, re.MULTILINE):
        assert f".{own}" in code_of(subject)


@pytest.mark.slow
@pytest.mark.parametrize("name", SUBJECTS)
def test_its_examples_give_what_they_show(name, tmp_path):
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    runner, shared = doctest.DocTestRunner(verbose=False, optionflags=flags), {}

    def run(label, thing):
        test = doctest.DocTest(examples_of(thing), shared, label, None, None, None)
        runner.run(test, clear_globs=False)
        return test.globs

    with contextlib.chdir(tmp_path):
        shared = run(name, SUBJECTS[name])
        for own, member in members_of(name).items():
            run(f"{name}.{own}", member)
    assert runner.tries
    assert not runner.failures
