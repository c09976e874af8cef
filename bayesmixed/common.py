"""What every layer uses: errors, warnings, the reading of arguments, and two array helpers."""

import contextlib
import difflib
import functools
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class FormulaError(ValueError):
    """The formula cannot be read, or asks for a model that does not exist.

    Examples
    --------
    >>> import bayesmixed as bm
    >>> try:
    ...     bm.Model("y ~ s(x, kk=5)", {"y": [1, 4, 2], "x": [1, 2, 3]})
    ... except bm.FormulaError as error:
    ...     print(error)
    Unknown option of s(x): 'kk'. Did you mean 'k'?
    """


class DataError(ValueError):
    """The data do not suit the model.

    Examples
    --------
    >>> import bayesmixed as bm
    >>> try:
    ...     bm.Model("y ~ x", {"y": [1, 1, 1], "x": [1, 2, 3]})
    ... except bm.DataError as error:
    ...     print(error)
    The response y is constant: nothing to model.
    """


class DataWarning(UserWarning):
    """The data were changed or stretched to suit the model.

    Examples
    --------
    >>> import warnings
    >>> import bayesmixed as bm
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = bm.Model("y ~ x", {"y": [1, 4, 2, None], "x": [1, 2, 3, 4]})
    >>> caught[0].category is bm.DataWarning, str(caught[0].message)
    (True, 'Dropped 1 of 4 rows: y is missing in 1.')
    """


class FitWarning(UserWarning):
    """A fit finished, but its numbers may not be trustworthy.

    Examples
    --------
    In a script, such a warning can be made to stop the run.

    >>> import warnings
    >>> import bayesmixed as bm
    >>> alike = {"y": [1, 2, 2, 1, 1, 2], "g": list("aabbcc")}
    >>> with warnings.catch_warnings(action="error", category=bm.FitWarning):
    ...     try:
    ...         bm.Model("y ~ 1 + (1 | g)", alike).reml()
    ...     except bm.FitWarning as warning:
    ...         print(warning)
    Boundary fit: the effects of g have a variance of zero or a correlation of ±1, so the data
    support a simpler model. sample() carries that uncertainty along.
    """


_listener: ContextVar[Callable[[str, type[Warning]], object] | None] = ContextVar(
    "listener", default=None
)


@contextmanager
def redirected(listener: Callable[[str, type[Warning]], object]) -> Iterator[None]:
    """Hand the library's warnings to a function. Unlike filters, this is safe in threads."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the caller's line rather than at the library's."""
    if listener := _listener.get():
        listener(message, category)
        return
    # Context managers and cached properties put Python's own frames between the library's.
    inner = os.path.dirname(__file__) + os.sep, contextlib.__file__, functools.__file__
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(inner):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def ignoring(message: str) -> Iterator[None]:
    """Silence another library's warning that starts with this pattern.

    `warnings.catch_warnings` puts back all the filters that it found, which in overlapping
    threads makes each other's permanent. This takes away only the one that it added.
    """
    filters: Any = warnings.filters
    added = ("ignore", re.compile(message), Warning, None, 0)
    filters.insert(0, added)
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(added)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: object, known: Iterable[str]) -> str:
    """Name the nearest known name, or else the choices."""
    by_folded = {choice.casefold(): choice for choice in known}
    if not by_folded:
        return "There are none to choose from."
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from {listing(by_folded.values(), most=20)}."


def check_choice(
    what: str, value: object, choices: Iterable[str], error: type[Exception] = ValueError
) -> None:
    """Refuse a value that is not one of the choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise error(f"Unknown {what} {value!r}. {suggestion(value, choices)}")


def check_count(name: str, value: object, least: int, error: type[Exception] = ValueError) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    index = getattr(value, "__index__", None)
    if isinstance(value, bool) or index is None or index() < least:
        raise error(f"{name} must be a whole number of at least {least}, not {value!r}.")


def entropy(seed: int | None) -> int:
    """For simulation that only summarises a fit, and so should repeat even without a seed."""
    return int(np.random.default_rng(0 if seed is None else seed).integers(2**62))


def as_labels(labels: str | Iterable[str]) -> list[str]:
    """For arguments that take one label or several."""
    return [labels] if isinstance(labels, str) else list(labels)


def find_label(what: str, label: object, known: Iterable[str]) -> str:
    """The known label that equals this one but for spaces."""
    by_key = {squeezed(choice): choice for choice in known}
    if squeezed(label) not in by_key:
        raise ValueError(f"Unknown {what} {label!r}. {suggestion(label, by_key.values())}")
    return by_key[squeezed(label)]


def squeezed(label: object) -> str:
    return str(label).replace(" ", "")


def evenly_spaced(count: int, most: int) -> Array:
    """Up to `most` positions among `count`, the first and the last included."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def distinct_values(values: Array) -> Array:
    """In order. It spares the sort where they are so already."""
    return values if values.ndim == 1 and (values[1:] > values[:-1]).all() else np.unique(values)


def distinct_rows(matrix: Array) -> tuple[Array, Array]:
    """In sorted order, where each distinct row first stands; and each row's place among those.

    `np.unique` with an axis is slower, and can turn Ctrl-C into a TypeError.
    """
    order = np.lexsort([np.arange(len(matrix)), *matrix.T[::-1]])
    ordered, is_new = matrix[order], np.ones(len(matrix), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    places = np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    return order[is_new], places


def draw_categories(probabilities: Array, rng: np.random.Generator) -> Array:
    """One position along the last axis for each set of probabilities."""
    uniform = rng.uniform(size=(*probabilities.shape[:-1], 1))
    return np.sum(uniform > np.cumsum(probabilities, axis=-1)[..., :-1], axis=-1)


def stages_reached(counts: Array) -> tuple[Array, Array]:
    """For observations that pass through so many stages: each passage's observation and stage."""
    source = np.repeat(np.arange(len(counts)), counts)
    return source, np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
