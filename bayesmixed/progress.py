"""Progress bars that appear only once work has turned out to be long."""

import importlib.util
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

from bayesmixed.threads import in_threads

Item = TypeVar("Item")
Result = TypeVar("Result")
_PATIENCE_SECONDS = 2.0
# Work inside other work shows no bar of its own.
_busy = ContextVar("busy", default=False)


def _new_bar() -> Any:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_jupyter and not importlib.util.find_spec("ipywidgets"):
        console = Console(stderr=True, force_jupyter=False, force_terminal=True)
    visible = console.is_terminal or console.is_jupyter
    return Progress(console=console, transient=True, disable=not visible)


@contextmanager
def ticker(description: str, total: int | None, show: bool = True) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step."""
    began, done, nested = time.monotonic(), 0, _busy.get()
    bar: Any = None

    def tick() -> None:
        nonlocal bar, done
        done += 1
        if bar is None and show and not nested and time.monotonic() - began > _PATIENCE_SECONDS:
            bar = stack.enter_context(_new_bar())
            bar.add_task(description, total=total)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    with ExitStack() as stack:
        _busy.set(True)
        stack.callback(_busy.set, nested)
        yield tick


def tracked(items: Sequence[Item], description: str, show: bool = True) -> Iterator[Item]:
    with ticker(description, len(items), show) as tick:
        for item in items:
            yield item
            tick()


def on_all_cores(
    function: Callable[[Item], Result], items: Sequence[Item], description: str, show: bool = True
) -> list[Result]:
    """The function's results, in the items' order."""
    results = []
    with ticker(description, len(items), show) as tick:
        for result in in_threads(function, items):
            results.append(result)
            tick()
    return results


@contextmanager
def waiting(description: str) -> Iterator[None]:
    """For work that has no steps to count."""
    with ticker(description, None) as tick:
        timer = threading.Timer(1.05 * _PATIENCE_SECONDS, tick)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()


def silence(is_wanted: bool = True) -> AbstractContextManager[Any]:
    """Hide the progress bars of all work within."""
    return ticker("", None, show=False) if is_wanted else nullcontext()
