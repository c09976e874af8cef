"""Values that lie on Dask's workers, and passes over them. Dask is imported only for use."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import redirected
from bayesmixed.design.design import Design
from bayesmixed.design.partitions import Partitions, Step
from bayesmixed.progress import silence, waiting
from bayesmixed.threads import on_one_core

_FAN_IN = 8


@dataclass(frozen=True)
class DaskPartitions(Partitions):
    """Each is a part, with the steps applied to it afresh in every pass.

    No task changes anything, so Dask can repeat the work of a worker that it loses.
    """

    value: tuple[Any, ...]  # Dask's Delayed
    steps: tuple[Step, ...] = ()

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.value

    def then(self, step: Step) -> "DaskPartitions":
        return replace(self, steps=(*self.steps, step))

    def only(self, places: Sequence[int]) -> "DaskPartitions":
        return replace(self, value=tuple(self.parts[place] for place in places))

    def beside(self, others: "DaskPartitions") -> "DaskPartitions":
        """Each partition in a list with its like among the others."""
        import dask

        pairs = zip(self.tasks(), others.tasks(), strict=True)
        return DaskPartitions(tuple(dask.delayed(list)(list(pair)) for pair in pairs))

    def tasks(self) -> list[Any]:
        import dask

        work = dask.delayed(_Parcel(self.steps), traverse=False)  # which travels once
        return [dask.delayed(_run)(work, part) for part in self.parts]

    def kept(self) -> "DaskPartitions":
        """With the steps' results held by the workers, for as long as this object lives."""
        import dask

        return DaskPartitions(dask.persist(*self.then(_Parcel).tasks(), optimize_graph=False))

    def gather(self, step: Step) -> list[Any]:
        import dask

        with waiting("Passing over the partitions"):
            parcels = dask.compute(*self.then(step).then(_Parcel).tasks(), optimize_graph=False)
        return [parcel.value for parcel in parcels]

    def whole(self, step: Step, otherwise: Any) -> Any:
        return otherwise

    def merged(self, merge: Callable[[list[Any]], Any]) -> "DaskPartitions":
        """One partition, for which the workers merge a few at a time."""
        import dask

        tasks = self.tasks()
        while len(tasks) > 1:
            runs = (tasks[first : first + _FAN_IN] for first in range(0, len(tasks), _FAN_IN))
            tasks = list(DaskPartitions(tuple(map(dask.delayed(list), runs)), (merge,)).tasks())
        return DaskPartitions(tuple(tasks))


class _Parcel:
    """A value on its way between processes, or held by a worker."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        """So that a worker spills to disk in time."""
        return _bytes(self.value, set())

    def __reduce__(self) -> tuple[Any, ...]:
        """Dask's own way is far quicker, but gives arrays that are unaligned or read-only, which
        kernels refuse."""
        import cloudpickle

        if isinstance(self.value, pd.DataFrame):  # Its columns are copied before any use.
            return _Parcel, (self.value,)
        return _opened, (cloudpickle.dumps(self.value, protocol=4),)


def _opened(content: bytes) -> _Parcel:
    return _Parcel(pickle.loads(content))


def _run(work: _Parcel, part: Any) -> Any:
    value = part.value if isinstance(part, _Parcel) else part
    # The client gives the warnings, and shows the progress.
    with np.errstate(all="ignore"), redirected(lambda *_: None), silence(), on_one_core():
        for step in work.value:
            value = step(value)
    return value


def _bytes(value: Any, seen: set[int]) -> int:
    if id(value) in seen or callable(value):
        return 0
    if seen and isinstance(value, Design):
        _bytes(vars(value), seen)  # all of which another parcel holds, and has counted
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, pd.DataFrame):
        from dask.sizeof import sizeof

        return int(sizeof(value))
    if isinstance(value, tuple | list) and len(value) > 100:  # of levels
        return 50 * len(value)
    if isinstance(value, tuple | list):
        return sum(_bytes(item, seen) for item in value)
    members = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    return sum(_bytes(member, seen) for member in members.values())
