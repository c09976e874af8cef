"""A response for a model whose data have none yet.

It is never fitted. It lets the terms be built, and gives the default priors a standard scale.
"""

import difflib
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bayesmixed.common import DataError
from bayesmixed.data.tables import Source
from bayesmixed.design.frame import read_columns
from bayesmixed.families.protocol import Family
from bayesmixed.formula.records import Formula, covariate_columns, model_columns
from bayesmixed.formula.response import trials_of
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.trials.response_column import drawn_part, response_name

_TYPO = 0.8  # how alike two names must be


def awaited_response(formulas: Sequence[Formula], source: Source) -> str | None:
    """The response's column if the data lack it, or have only declared its categories. A name
    that looks like a slip is left to raise its error at once."""
    name = response_name(formulas[0])
    if name is None or name in covariate_columns(formulas) or not len(source.index):
        return None
    if name in source.names:
        given = source.columns[source.names.index(name)]
        is_declared = isinstance(getattr(given, "dtype", None), pd.CategoricalDtype)
        return name if is_declared and pd.isna(given).all() else None
    unused = {*source.names, *map(str, source.index.names)} - set(model_columns(formulas))
    alike = difflib.get_close_matches(name.casefold(), map(str.casefold, unused), cutoff=_TYPO)
    return None if alike else name


def with_placeholder(source: Source, name: str, formula: Formula, family: Family) -> Source:
    count = len(source.index)
    chances = np.random.default_rng(0).permutation(np.arange(count) + 0.5) / count
    normal, response = special.ndtri(chances), formula.response
    normal /= normal.std() or 1
    if name in source.names:
        declared = read_columns(source, [name])[name].dtype
        codes = (chances * len(declared.categories)).astype(int)
        return source.with_constant(name, pd.Categorical.from_codes(codes, dtype=declared))
    if family.has_categories:
        raise DataError(
            f"The data have no column {name!r}. To plan a trial, declare its categories in a "
            "column of None: pandas.Categorical([None] * rows, categories, ordered=True)."
        )
    if response.calls("cbind") and name not in trials_of(response).columns:
        rows = read_columns(source, trials_of(response).columns).fillna(0)
        values = np.floor(Evaluator(rows, {}).numbers(trials_of(response)) / 2 + chances)
    elif family.support == "unit" or drawn_part(response).calls("qlogis", "asin"):
        values = special.expit(normal)
    elif family.support == "real" and drawn_part(response).kind == "column":
        values = normal
    elif family.support == "binary":
        values = chances.round()
    else:
        values = np.exp(normal) * (chances > family.has_atom / 4)
        values = values if family.is_continuous else np.floor(values)
    return source.with_constant(name, values)
