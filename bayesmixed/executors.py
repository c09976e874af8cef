"""Many small jobs, in this process or on any executor."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from itertools import islice
from typing import Any

import cloudpickle

from bayesmixed.common import redirected
from bayesmixed.progress import silence, ticker

_BATCHES, _UNDER_WAY = 200, 64

Outcome = tuple[Any, list[tuple[str, type[Warning]]]]


def _with_warnings(function: Callable[[Any], Any], item: Any) -> Outcome:
    heard: list[tuple[str, type[Warning]]] = []
    with redirected(lambda *warning: heard.append(warning)), silence():
        return function(item), heard


def _run_batch(pickled: bytes, items: list[Any]) -> list[Outcome]:
    function = cloudpickle.loads(pickled)
    return [_with_warnings(function, item) for item in items]


def run_all(
    function: Callable[[Any], Any],
    items: Iterable[Any],
    count: int,
    executor: Executor | None,
    description: str,
    progress: bool,
) -> list[Outcome]:
    """Each item's result, and the library's warnings that it raised. The function may be a lambda
    or be defined in a notebook, which the usual pickles could not send to another process."""
    outcomes: list[Outcome] = []
    items = iter(items)
    with ticker(description, count, progress) as tick:
        if executor is None:
            for item in items:
                outcomes.append(_with_warnings(function, item))
                tick()
            return outcomes
        pickled, futures = cloudpickle.dumps(function), list[Future[list[Outcome]]]()
        try:
            while (batch := list(islice(items, -(-count // _BATCHES)))) or futures:
                if batch:
                    futures.append(executor.submit(_run_batch, pickled, batch))
                if len(futures) >= _UNDER_WAY or not batch:
                    for outcome in futures.pop(0).result():
                        outcomes.append(outcome)
                        tick()
        finally:
            for future in futures:
                future.cancel()
    return outcomes
