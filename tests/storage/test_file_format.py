"""What is written is what the page on the file format describes, and all else is refused."""

import copy
import json
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from bayesmixed.storage.labels import label_record
from bayesmixed.storage.manifest import unpack
from bayesmixed.storage.records.fit import fit_from
from tests.storage.writers.further import rows
from tests.support.common import ROOT, quietly
from tests.support.indexes import FLAT
from tests.support.saved_files import SAVED, SavedFile

PAGE = (ROOT / "docs" / "reference" / "file-format.md").read_text()


def documented_records():
    """By record and kind, which is None for a record without kinds: each key's type."""
    schema = {}
    for name, section in re.findall(r"^### (\w+)\n(.*?)(?=^#)", PAGE, re.DOTALL | re.MULTILINE):
        header, _, *table = [line.split("|")[1:-1] for line in re.findall(r"\|.*", section)]
        has_kinds = header[0].strip() == "Kind"
        kinds = re.findall(r"`(\w+)`", "".join(row[0] for row in table)) if has_kinds else [None]
        for kind in kinds:
            keys = schema[name, kind] = {"kind": "text"} if has_kinds else {}
            for row in table:
                if not has_kinds or row[0].strip() == "all" or f"`{kind}`" in row[0]:
                    keys |= dict.fromkeys(re.findall(r"`(\w+)`", row[-3]), row[-2].strip())
    return schema


SCHEMA = documented_records()
OPTIONAL = re.findall(r"^(?:\| `\w+` )?\| `(\w+)` .*may be left out", PAGE, re.MULTILINE)


class Found(NamedTuple):
    name: str
    record: dict

    @property
    def entry(self):
        return self.name, self.record.get("kind")


def records_in(value, described="[fit](#fit)"):
    """All records, each under the name that the documentation gives to its place."""
    if isinstance(value, list):
        for item in value:
            yield from records_in(item, described)
    elif isinstance(value, dict):
        if value.get("kind") in ("array", "non_finite"):
            name = value["kind"]
        elif link := re.search(r"\(#(\w+)\)", described):
            name = link[1]
        else:
            assert described == "object", f"undocumented: {value}"
            return
        found = Found(name, value)
        yield found
        for key, own in SCHEMA.get(found.entry, {}).items():
            yield from records_in(value.get(key), own)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Fits of every kind as they are saved now, the smallest first. Loading spares the fitting."""
    folder, saved = tmp_path_factory.mktemp("saved"), {}
    for path in sorted(SAVED.glob("*/*.nc"), key=lambda path: path.stat().st_size):
        fit = bm.load(path)
        with quietly(bm.DataWarning):  # some labels of older indexes become text
            fit.save(folder / "fit.nc")
        saved[f"{path.parent.name}/{path.stem}"] = SavedFile(folder / "fit.nc")
    return saved


def test_the_documented_keys_are_the_written_ones(files):
    written = set()
    for file in files.values():
        for found in records_in(file.manifest):
            documented = SCHEMA.get(found.entry, {}).keys()
            assert documented - OPTIONAL <= found.record.keys() <= documented, found.entry
            written.add(found.entry)
    assert written == SCHEMA.keys()
    assert f"| attribute `format_version` | {file.attributes['format_version']} |" in PAGE


def test_the_types_of_labels_are_documented():
    labels = [FLAT[kind][0] for kind in ("tuples", "days", "decimals", "UUIDs", "bytes")]
    labels += list(FLAT["times as objects"])
    with quietly(bm.DataWarning):
        names = {node[0] for node in map(label_record, labels) if isinstance(node, list)}
    section = PAGE.partition("\n## Labels and zones")[2].partition("\n## ")[0]
    assert names == set(re.findall(r"`(\w+)`(?=.* \| )", section))


def test_the_manifest_is_strict_json(files):
    for file in files.values():
        json.loads(file.text, parse_constant=pytest.fail)
    estimate = files["version-1-further/quasipoisson"].manifest["result"]["estimate"]
    assert estimate["log_likelihood"] == {"kind": "non_finite", "text": "nan"}


def test_no_array_is_stored_twice(files):
    file = files["version-1/reml"]
    used = [found.record.get("variable") for found in records_in(file.manifest)]
    assert sum(position is not None for position in used) > len(file.arrays)
    assert len({(array.shape, array.tobytes()) for array in file.arrays}) == len(file.arrays)


def test_a_longer_boosting_path_adds_no_records(tmp_path):
    model, counts = bm.Model("y ~ x + (1 | g)", rows()), []
    for steps in (2, 20):
        with quietly():
            fit = model.boost("aic", steps, learner_df=0.02, progress=False)
        fit.save(tmp_path / "fit.nc")
        assert fit.steps == steps
        pd.testing.assert_frame_equal(bm.load(tmp_path / "fit.nc").path, fit.path)
        counts.append(len(list(records_in(SavedFile(tmp_path / "fit.nc").manifest))))
    assert counts[0] == counts[1]


def test_levels_and_options_keep_their_types(tmp_path):
    levels = [1, 2.5, np.inf, "one", 10**30, False]
    data = rows().assign(g=pd.Categorical.from_codes(np.arange(60) % 6, pd.Index(levels)))
    formula = "y ~ s(x, knots=[-0.5, 0, 0.5]) + s(z, k=5, bs='cc', period=[0, 1.0]) + (1 | g)"
    with quietly():
        fit = bm.Model(formula, data).reml()
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert repr(list(loaded.random_effects("g").index)) == repr(list(fit.random_effects("g").index))
    assert loaded._structure.formula == fit._structure.formula  # a list equals no tuple
    options = loaded._structure.formula.smooths[1].options
    assert repr(options["period"]) == "(0, 1.0)"


def one_of_each_record(files):
    """Each with its file, which the caller may damage if it puts the record right again."""
    seen = set()
    for file in files.values():
        for found in list(records_in(file.manifest)):
            if found.entry not in seen:
                seen.add(found.entry)
                yield file, found


def is_refused(file):
    """This skips the container, which would take most of the time."""
    try:
        fit_from(unpack(json.dumps(file.manifest).encode(), file.arrays))
    except ValueError:
        return True
    return False


def is_refused_with(file, record, changed):
    whole = dict(record)
    record.clear()
    record.update(changed)
    try:
        return is_refused(file)
    finally:
        record.clear()
        record.update(whole)


def test_every_record_needs_exactly_its_keys_and_a_known_kind(files):
    for file, (name, record) in one_of_each_record(files):
        for key in record.keys() - OPTIONAL:
            without = {other: value for other, value in record.items() if other != key}
            assert is_refused_with(file, record, without), (name, key)
        assert is_refused_with(file, record, record | {"kind": "unknown"}), name
        assert is_refused_with(file, record, record | {"unknown": 1}), name


def lengthened(node, axis, file):
    array = unpack(json.dumps(node).encode(), file.arrays)
    padding = [(0, int(own == axis)) for own in range(array.ndim)]
    longer = np.pad(array, padding, "edge" if array.size else "constant")
    return node | {"shape": longer.shape, "values": longer.ravel().tolist(), "variable": None}


def test_every_array_needs_its_shape(files):
    places = {}
    for file in files.values():
        for found in records_in(file.manifest):
            for key, node in found.record.items():
                # One more category in a series does no harm, and nor does one more dropped row.
                is_free = found.name == "series" or key == "saved_rows"
                if isinstance(node, dict) and "shape" in node and not is_free:
                    places.setdefault((found.entry, key), (file, found.record))
    assert len(places) > 40
    for (entry, key), (file, record) in places.items():
        for axis in range(len(record[key]["shape"])):
            changed = record | {key: lengthened(record[key], axis, file)}
            assert is_refused_with(file, record, changed), (entry, key, axis)
        assert not is_refused(file)


MEAN = "model.predictors.0"
ONE_NUMBER = {"kind": "array", "dtype": "float64", "shape": [1], "values": [1.0], "variable": None}
DAMAGE = [
    ("quasipoisson", f"{MEAN}.formula.offsets.0.function", "cumsum"),
    ("quasipoisson", f"{MEAN}.formula.offsets.0.function", "add"),
    ("quasipoisson", f"{MEAN}.formula.response.name", "absent"),
    ("quasipoisson", f"{MEAN}.parameter", "phi"),
    ("quasipoisson", f"{MEAN}.parametric.coding.columns.1.parts.0.position", -1),
    ("quasipoisson", f"{MEAN}.smooths", []),
    ("quasipoisson", f"{MEAN}.smooths.0.basis.trend_columns", 99),
    ("quasipoisson", f"{MEAN}.whole_smooths.0.basis.functions.knots.values.0", 99.0),
    ("quasipoisson", f"{MEAN}.grouping_factors.0.levels.5", 99),
    ("quasipoisson", f"{MEAN}.grouping_factors.0.effects.0.scaled_smooth", 0),
    ("quasipoisson", "model.precision", "x"),
    ("quasipoisson", "model.family.categories", ["a", "b"]),
    ("quasipoisson", "model.learnt.moments", []),
    ("quasipoisson", "result.estimate.log_likelihood", float("nan")),
    ("quasipoisson", "result.estimate.converged", "no"),
    ("quasipoisson", "data.table.index.values.numbers", ONE_NUMBER),
    ("quasipoisson", "data.table.columns.1.values.numbers", ONE_NUMBER),
    ("cumulative", "data.response.values.0", 4.0),
    ("cumulative", "data.table.columns.0.values.codes.values.0", 4),
    ("cumulative", f"{MEAN}.parametric.coding.columns.0.stage", 1),
    ("binomial", "data.response.values.0", 9.0),
    ("binomial", "data.weights.values.0", -1.0),
    ("cluster-weights", "result.estimate.population", {"kind": "normal"}),
    ("boosted-counts", "result.step", 99),
    ("boosted-counts", "result.path.steps.chosen.values.1", 99),
    ("boosted-counts", "result.path.steps.learners.0.term", "absent"),
    ("on-demand", "result.posterior.effects_on_demand", None),
    ("on-demand", "result.posterior.coefficients.variable", -1),
    ("on-demand", "result.priors.family.0.distribution", "exec"),
    ("on-demand", "result.priors.coefficients.1.parameters", {"mu": 0.5}),
    ("on-demand", "result.priors.penalties.0.relative_to", "absent"),
]


@pytest.mark.parametrize(("name", "place", "value"), DAMAGE)
def test_impossible_content_is_called_damaged(name, place, value, files, tmp_path):
    file = copy.deepcopy(files[f"version-1-further/{name}"])
    *route, last = [int(step) if step.isdigit() else step for step in place.split(".")]
    parent = file.manifest
    for step in route:
        parent = parent[step]
    assert parent[last] != value
    parent[last] = value
    file.write(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="truncated, damaged, or not a saved"):
        bm.load(tmp_path / "fit.nc")


def test_a_rewritten_file_opens_unless_it_has_a_second_predictor(files, tmp_path):
    file = copy.deepcopy(files["version-1-further/cluster-weights"])
    file.write(tmp_path / "fit.nc")
    assert len(bm.load(tmp_path / "fit.nc").cluster_weights()) == 6
    predictors = file.manifest["model"]["predictors"]
    predictors.append(predictors[0] | {"parameter": "sigma"})
    file.write(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="damaged"):
        bm.load(tmp_path / "fit.nc")
