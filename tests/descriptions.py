"""Signatures, tables, `idata` and PyMC models as plain values, in the form of compatibility.py."""

import inspect
import re

import numpy as np
import pandas as pd
import xarray

KINDS = {
    inspect.Parameter.POSITIONAL_ONLY: "positional only",
    inspect.Parameter.POSITIONAL_OR_KEYWORD: "positional or keyword",
    inspect.Parameter.VAR_POSITIONAL: "*args",
    inspect.Parameter.KEYWORD_ONLY: "keyword only",
    inspect.Parameter.VAR_KEYWORD: "**kwargs",
}


def signature(function):
    arguments = []
    for name, parameter in inspect.signature(function).parameters.items():
        kind = KINDS[parameter.kind]
        default = [] if parameter.default is parameter.empty else [repr(parameter.default)]
        # No caller can see what *args and **kwargs are called.
        arguments.append(["" if kind.startswith("*") else name, kind, *default])
    return {"arguments": arguments}


def offered(value):
    if inspect.ismodule(value):
        return {"kind": "module"}
    if inspect.isclass(value) and issubclass(value, BaseException):
        builtin = [base.__name__ for base in value.__mro__ if base.__module__ == "builtins"]
        return {"kind": "exception class", "names": sorted(builtin)}
    if callable(value):
        return {"kind": "class" if inspect.isclass(value) else "function"} | signature(value)
    return {"kind": "attribute"}


def members(title, owner, names=None):
    names = names or [name for name in dir(owner) if not name.startswith("_")]
    return {f"{title}.{name}": offered(getattr(owner, name)) for name in names}


def within(title, description):
    return {f"{title}: {subject}": aspects for subject, aspects in description.items()}


def plain(label):
    if isinstance(label, tuple):
        return [plain(part) for part in label]
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float | None) else repr(label)


def labels(index):
    """The labels in order, with long runs and products abridged."""
    if isinstance(index, pd.MultiIndex) and len(index) > 20:
        levels = [index.unique(level) for level in range(index.nlevels)]
        if index.equals(pd.MultiIndex.from_product(levels)):
            return [{"product": [labels(level) for level in levels]}]
        return [{"levels": [labels(index.get_level_values(i)) for i in range(index.nlevels)]}]
    found = [plain(label) for label in index]
    if len(found) > 5 and all(type(label) is int for label in found):
        steps = set(np.diff(found).tolist())
        if len(steps) == 1:
            return [{"from": found[0], "to": found[-1], "step": steps.pop()}]
    return found


def table(value):
    found = {"index": labels(value.index), "index names": list(value.index.names)}
    if isinstance(value, pd.Series):
        return found | {"series name": value.name}
    return found | {"columns": labels(value.columns), "column names": list(value.columns.names)}


def report(summary):
    return {
        "facts": {"names": sorted(summary.facts)},
        **{title: table(value) for title, value in summary.tables.items()},
    }


def printed_priors(model):
    """The priors in ``repr(model)``, as text by key."""
    lines = repr(model).split("\nPriors\n")[1].split("\n\n")[0].splitlines()
    return dict(re.split(r" {2,}", line.strip(), maxsplit=1) for line in lines)


def printed_facts(value):
    return dict(re.findall(r"^  ([^:\n]+): +(.*)$", repr(value).split("\n\n")[0], re.MULTILINE))


def coordinates(array):
    # ArviZ, not the library, labels the dimensions that PyMC leaves unnamed.
    return {
        f"coordinate {name}": {"labels": labels(index)}
        for name, index in array.indexes.items()
        if not re.search(r"_dim_\d+$", name)
    }


def idata(container):
    """The same for an InferenceData and a DataTree."""
    is_tree = isinstance(container, xarray.DataTree)
    kind = type(container).__name__
    assert is_tree or kind == "InferenceData", f"was an InferenceData or a DataTree, is a {kind}"
    present = sorted(container.children if is_tree else container.groups())
    found = {"groups": {"names": present}}
    for group in present:
        dataset = container[group].to_dataset() if is_tree else container[group]
        variables = {
            f"variable {name}": {"dimensions": list(variable.dims)}
            for name, variable in dataset.data_vars.items()
        }
        found |= within(group, variables | coordinates(dataset))
    return found


def pymc_model(model):
    """Dimensions and free vectors may have a semicolon for a comma, at which nutpie splits.

    Variables and coordinates must still be found under their released names.
    """

    def with_commas(names):
        return [name.replace(";", ",") for name in names]

    found = {
        "free": {"names": sorted(with_commas(variable.name for variable in model.free_RVs))},
        "observed": {"names": sorted(variable.name for variable in model.observed_RVs)},
    }
    for name, variable in model.named_vars.items():
        as_in_arviz = [f"{name}_dim_{axis}" for axis in range(variable.ndim)]
        dimensions = with_commas(model.named_vars_to_dims.get(name, as_in_arviz))
        found[f"variable {name}"] = {"dimensions": dimensions}
    for name, values in model.coords.items():
        found[f"coordinate {name}"] = {"labels": labels(values)}
    return found
