"""Progress bars that appear only once work has turned out to be long."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")
_PATIENCE_SECONDS = 2.0


@contextmanager
def ticker(description: str, total: int | None, show: bool = True) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step."""
    began, done = time.monotonic(), 0
    bar: Any = None

    def tick() -> None:
        nonlocal bar, done
        done += 1
        if bar is None and show and time.monotonic() - began > _PATIENCE_SECONDS:
            from rich.console import Console
            from rich.progress import Progress

            console = Console(stderr=True)
            visible = console.is_terminal or console.is_jupyter
            bar = stack.enter_context(
                Progress(console=console, transient=True, disable=not visible)
            )
            bar.add_task(description, total=total)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    with ExitStack() as stack:
        yield tick


def tracked(items: Sequence[Item], description: str, show: bool = True) -> Iterator[Item]:
    with ticker(description, len(items), show) as tick:
        for item in items:
            yield item
            tick()
