"""``(x | g)``: the effects of a grouping factor's levels, which are independent of each other."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.data.labels import plain_label
from bayesmixed.formula.records import GroupSpec
from bayesmixed.latent.protocol import Block, Form
from bayesmixed.latent.smooth import Smooth
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import Parametric


@dataclass(frozen=True)
class Grouping(Block):
    """A grouping factor. The fitters see its covariates times `transform`."""

    spec: GroupSpec
    levels: tuple[Any, ...]
    bars: tuple[Parametric | Smooth, ...]
    effects: tuple[str, ...]
    sds: tuple[str, ...]  # effects with the same label here share a variance
    blocks: Array  # effects with the same number are correlated
    observed: Array  # whether the data hold each one's covariate; else `predictors/` computes it
    transform: Array
    spreads: Array  # the root mean square of each transformed covariate
    total_levels: int | None = None  # in all partitions, if `levels` are only those of one

    @property
    def level_count(self) -> int:
        return self.total_levels or len(self.levels)

    @property
    def listed_levels(self) -> Array:
        """The positions of those whose effects a table can hold."""
        return np.arange(len(self.levels))

    def as_shown(self, effects: slice) -> Array:
        """From all effects, as the fitters see them, to some as the tables show them."""
        return self.transform[effects]

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def label(self) -> str:
        effects = ["1" if effect == "Intercept" else effect for effect in dict.fromkeys(self.sds)]
        effects = [
            effect for effect in effects if not effect.startswith(("trend(fs(", "level(fs("))
        ]
        bar = "||" if len(effects) > 1 and not self.pairs else "|"
        return f"({' + '.join(effects if '1' in effects else ['0', *effects])} {bar} {self.name})"

    @property
    def form(self) -> Form:
        return Form.BY_LEVEL

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.effects), len(self.levels)

    @property
    def is_centred(self) -> bool:
        """Whether the fitters' effects differ from those that are reported."""
        return bool(np.triu(self.transform, 1).any())

    @property
    def ties(self) -> list[int]:
        """For each effect, the first one with the same variance."""
        return [self.sds.index(label) for label in self.sds]

    @property
    def leaders(self) -> list[int]:
        """One effect for each variance."""
        return list(dict.fromkeys(self.ties))

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return correlated_pairs(self.blocks)

    def covariates(self, evaluator: Evaluator) -> Array:
        """Effects by rows, with ones for those that are not observed."""
        covariates = np.ones((len(self.effects), len(evaluator.frame)))
        covariates[self.observed] = np.hstack([bar.matrix(evaluator) for bar in self.bars]).T
        return self.transform.T @ covariates


def correlated_pairs(blocks: Array) -> list[tuple[int, int]]:
    """The pairs of effects in the same block, later effect first."""
    return [(int(i), int(j)) for i, j in np.argwhere(np.tril(blocks[:, None] == blocks, -1))]


def group_labels(spec: GroupSpec, evaluator: Evaluator) -> pd.Series:
    """Each row's level; the labels of a nested factor are joined by colons."""
    parts = [evaluator.labels(factor) for factor in spec.factors]
    if len(parts) == 1:
        return parts[0]
    codes, texts = _escaped_labels(parts[0])
    for part in parts[1:]:
        own_codes, own_texts = _escaped_labels(part)
        codes, pairs = pd.factorize(codes * len(own_texts) + own_codes)
        texts = texts[pairs // len(own_texts)] + ":" + own_texts[pairs % len(own_texts)]
    return pd.Series(texts[codes], dtype=object)


def _escaped_labels(values: pd.Series) -> tuple[Array, Array]:
    """Each row's code, and each code's text."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    texts = [str(plain_label(label)).replace(":", "\\:") for label in distinct.tolist()]
    return codes, np.array(texts, dtype=object)
