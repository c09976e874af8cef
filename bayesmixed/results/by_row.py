"""The results that have a line for each row or cluster, or that need to look at each."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

import pandas as pd

from bayesmixed.design.design import Design
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.results.diagnostics.doubts import small_bases
from bayesmixed.results.inference import Inference
from bayesmixed.results.prediction.requests import Request
from bayesmixed.results.prediction.table import predict


@singledispatch
def effects_table(design: Design, inference: Inference, term: RandomTerm, level: float) -> Any:
    names = [term.grouping.levels, term.grouping.effects]
    labels = pd.MultiIndex.from_product(names, names=["level", "effect"])
    return inference.effects(term, level).frame(labels)


@singledispatch
def predictions(design: Design, inference: Inference, data: Any, request: Request) -> Any:
    return predict(inference, design, data, request)


@singledispatch
def problems(
    design: Design, inference: Inference, of_fitter: Callable[[], tuple[str, ...]]
) -> tuple[str, ...]:
    """The fitter's own, and the bases that are too small."""
    return *of_fitter(), *(basis.message for basis in small_bases(inference, design))
