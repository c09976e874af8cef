"""The values that a user states for parameters, looked up by their names in the tables."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesmixed.common import Array, find_label, listing, squeezed
from bayesmixed.priors.distribution import Prior


class Statement:
    """The user's values by label, which notes the labels that the model has asked for."""

    def __init__(self, values: Mapping[str, Any], count: int, rng: np.random.Generator) -> None:
        self._values = {squeezed(key): value for key, value in values.items()}
        self._keys, self._offered = list(values), list[str]()
        self.count, self.rng = count, rng

    def raw(self, label: str) -> Any:
        self._offered.append(label)
        return self._values.get(squeezed(label))

    def draws(self, labels: Sequence[str], stems: Sequence[str]) -> dict[str, Array]:
        """Of those that are stated. A stem, such as a term's name, stands for all its labels."""
        values = {label: self.raw(label) for label in labels}
        for stem in dict.fromkeys(stems):
            members = [label for label, own in zip(labels, stems, strict=True) if own == stem]
            if stem in labels or (given := self.raw(stem)) is None:
                continue
            if np.ndim(given) and np.shape(given) != (len(members),):
                raise ValueError(f"{stem} takes one value, or one each for {listing(members)}.")
            spread = list(given) if np.ndim(given) else [self._draws(stem, given)] * len(members)
            values |= {k: v for k, v in zip(members, spread, strict=True) if values[k] is None}
        return {k: self._draws(k, value) for k, value in values.items() if value is not None}

    def _draws(self, label: str, value: Any) -> Array:
        if isinstance(value, Prior):
            return value._draw(self.count, self.rng)
        numbers = np.asarray(value)
        if (
            numbers.dtype.kind not in "iuf"
            or not np.isfinite(numbers).all()
            or (numbers.ndim and not isinstance(value, np.ndarray))
        ):
            raise ValueError(f"{label} must be a number or a Prior, and not {value!r}.")
        return np.broadcast_to(numbers.astype(float), self.count)

    def all_of(self, labels: Sequence[str]) -> Array:
        """Draws by labels."""
        values = self.draws(labels, [label.partition("[")[0] for label in labels])
        self.require([label for label in labels if label not in values])
        return np.reshape([values.get(k, np.ones(self.count)) for k in labels], (-1, self.count)).T

    def require(self, labels: Sequence[str]) -> None:
        if labels:
            raise Incomplete(
                f"State {listing(labels)} too. Only coefficients and curves may be left out, and "
                "are then zero."
            )

    def refuse_unknown(self, further: Iterable[str] = ()) -> None:
        for key in self._keys:
            find_label("parameter", key, [*self._offered, *further])


class Incomplete(ValueError):
    """A parameter that has no default was not stated."""
