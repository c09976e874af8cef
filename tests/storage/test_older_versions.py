"""Files of every format version open whole, and can be saved again.

saved/version-1-exact holds the optional keys that version 1 gained after the first release.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from tests.storage.writers.further import PRIORS, tables
from tests.support.indexes import FLAT
from tests.support.saved_files import SAVED, SavedFile

pytestmark = pytest.mark.libraries

FURTHER = sorted(
    path
    for kind in (
        "further",
        "large",
        "pymc",
        "rules",
        "errors",
        "additions",
        "core",
        "papers",
        "trials",
    )
    for path in SAVED.glob(f"version-*-{kind}/*.nc")
)


@pytest.mark.parametrize("path", FURTHER, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_file_gives_its_writers_numbers_before_and_after_saving_again(path, tmp_path):
    expected = {
        key.removeprefix(f"{path.stem}: "): values
        for key, values in np.load(path.with_name("expected.npz")).items()
        if key.startswith(f"{path.stem}: ")
    }
    fit = bm.load(path)
    fit.save(tmp_path / "fit.nc")
    found, again = tables(fit), tables(bm.load(tmp_path / "fit.nc"))
    assert found.keys() == again.keys() >= expected.keys()
    # Older writers' `idata` lacked the PyMC model's free variables.
    assert all(name.startswith("posterior ") for name in found.keys() - expected.keys())
    for name, values in expected.items():
        # Version 1 lacks a boosting fit's estimate. Its interval for α is computed again, by
        # differences, and the last bit of an input moves that by 4e-7 in the first release too.
        rtol = 1e-5 if (path.stem, name) == ("boosted-counts", "family") else 1e-7
        np.testing.assert_allclose(found[name], values, rtol=rtol, atol=1e-7, err_msg=name)
        # A new file has no dropped rows to predict.
        kept = found[name][fit._design.usable] if name in ("fitted", "means") else found[name]
        np.testing.assert_allclose(again[name], kept, rtol=1e-12, atol=1e-12, err_msg=name)


def test_the_users_priors_come_back(tmp_path):
    bm.load(SAVED / "version-1-further" / "on-demand.nc").save(tmp_path / "fit.nc")
    bm.load(tmp_path / "fit.nc").save(tmp_path / "fit.nc")
    priors = SavedFile(tmp_path / "fit.nc").manifest["result"]["priors"]
    group = priors["grouping_factors"][0]
    saved = {
        "x": priors["coefficients"][1],
        "sigma": priors["family"][0],
        "sd(g)": group["deviations"][1],
        "cor(g)": group["correlations"],
    }
    for key, prior in saved.items():
        assert bm.Prior(prior["distribution"], **prior["parameters"]) == PRIORS[key]
    assert {"key": "x", "text": repr(PRIORS["x"])} in priors["descriptions"]


def test_a_boosting_fit_saved_at_an_earlier_step_keeps_its_terms():
    fit = bm.load(SAVED / "version-1-further" / "boosted-counts.nc")
    assert fit.steps == len(fit.path) - 1 > 1
    assert set(fit.path.term.dropna()) == set(fit.selected) == {"scale(x)", "s(z)"}


@pytest.mark.parametrize("saved_again", [False, True])
def test_the_later_additions_to_version_1_are_kept(saved_again, tmp_path):
    fit = bm.load(SAVED / "version-1-exact" / "additions.nc")
    if saved_again:
        fit.save(tmp_path / "fit.nc")
        fit = bm.load(tmp_path / "fit.nc")
    assert "variances were still moving" in str(fit.summary())
    assert fit.predict().index.freq == FLAT["quarters"].freq
    rows = {"f": "b", "z": [0.5, 0.6], "g": 0, "when": pd.Timestamp("2020-01-05")}
    with pytest.warns(bm.DataWarning) as caught:
        predicted = fit.predict(pd.DataFrame(rows)).estimate
    assert "had Asia/Tokyo in the fit" in str(caught[0].message)
    np.testing.assert_allclose(predicted, [-0.564159, np.nan], atol=1e-6)


@pytest.mark.parametrize(
    ("record", "field", "value"),
    [
        ("Expression", "kind", "import"),
        ("Grouping", "levels", {"tuple": [0, 1, 2]}),
        ("Variances", "roots", {"values": [1.0], "dtype": "<f8", "shape": [1]}),
        ("Estimate", "variances", {"record": -1}),
    ],
)
def test_a_file_of_version_1_is_checked_too(record, field, value, tmp_path):
    file = SavedFile(SAVED / "version-1-further" / "cumulative.nc")
    next(own for own in file.manifest["records"] if own["type"] == record)["fields"][field] = value
    file.write(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="damaged"):
        bm.load(tmp_path / "fit.nc")


def test_the_migration_imports_nothing_else_of_the_package():
    sources = (Path(bm.__file__).parent / "storage" / "version_1").glob("*.py")
    text = "\n".join(path.read_text() for path in sources)
    imported = re.findall(r"(?:from|import) (bayesmixed\S*)", text)
    assert imported
    assert all(name.startswith("bayesmixed.storage.version_1.") for name in imported)
