"""The designs of a model whose rows lie in partitions: the client's metadata, and a worker's
partition."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.data.labels import declared_levels
from bayesmixed.design.checks.estimability import estimability_from
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.design.weights import read_response
from bayesmixed.families.records import Outcomes, Response
from bayesmixed.latent.grouping import Grouping, group_labels
from bayesmixed.partitioned.rows import shuffle
from bayesmixed.partitioned.rows.partitions import DaskPartitions
from bayesmixed.partitioned.rows.reading import Reading
from bayesmixed.partitioned.rows.representatives import represented
from bayesmixed.terms.evaluate import Evaluator

NO_LEVEL = "`no level`"
# The properties of a design that take a pass over all rows.
SUMS = ("count", "base_measure", "centre", "spread", "moments")


def _refuse(what: str = "This", cure: str | None = None) -> NoReturn:
    cure = cure or "Fit a part of them in memory for it, as with data.sample(frac=0.01).compute()."
    raise ValueError(
        f"{what} needs the rows themselves, which a model of a Dask DataFrame leaves on the "
        f"workers. {cure}"
    )


class _Absent:
    """In place of all that goes by rows, so that nothing can take the covariate table's for the
    data's."""

    def _refusing(self, *_: Any, **__: Any) -> NoReturn:
        _refuse()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        _refuse()

    __array__ = __len__ = __iter__ = __getitem__ = __ne__ = __lt__ = __gt__ = _refusing
    __add__ = __sub__ = __mul__ = __matmul__ = __truediv__ = __pow__ = __neg__ = _refusing


class _RemoteGrouping(Grouping):
    """The large factor, whose one level stands for none."""

    @classmethod
    def of(cls, group: Grouping) -> Grouping:
        parts = {part.name: getattr(group, part.name) for part in fields(Grouping)}
        return cls(**parts) if group.levels == (NO_LEVEL,) else Grouping(**parts)

    @property
    def listed_levels(self) -> Array:
        return np.arange(0)

    def as_shown(self, effects: slice) -> Array:
        raise ValueError(
            f"The effects of {self.name} lie on Dask's workers. random_effects() gives them as a "
            "lazy frame."
        )


@dataclass(frozen=True)
class Partition(Design):
    """Some whole clusters."""

    known: dict[str, Any] = field(default_factory=dict)  # properties that are those of all rows

    def __post_init__(self) -> None:
        vars(self).update(self.known)


@dataclass(frozen=True)
class Metadata(Partition):
    """Its `frame` is a covariate table, and its large factor has one level that stands for none."""

    weights_column: str | None = None
    weight_scale: float = 1.0
    factors: tuple[Array, ...] = ()  # triangular, from which `estimability` follows
    findings: tuple[str, ...] = ()  # a saved fit's warnings, some of which needed the rows
    dask_rows: DaskPartitions | None = None  # of the rows as given; none in a saved fit
    sizes: tuple[int, ...] = ()  # the partitions'
    responses: DaskPartitions | None = None  # the same rows, without the terms' columns
    data: Any = None  # the Dask DataFrame

    rows_elsewhere: ClassVar[str | None] = "a Dask DataFrame"

    @classmethod
    def around(
        cls, structure: Structure, family: Any, frame: pd.DataFrame, weights: Array, **rest: Any
    ) -> "Metadata":
        absent: Any = _Absent()
        structure, usable = regrouped(structure), np.ones(len(frame), bool)
        response = Response(absent, np.ones(len(frame)), absent, weights)
        outcomes = Outcomes(absent, absent, absent)
        metadata = cls(
            structure, family, frame, usable, response, absent, absent, outcomes, absent, **rest
        )
        used, evaluator = metadata.tally.used, Evaluator(frame, dict(structure.learnt))
        estimability = estimability_from(structure.predictors[0], evaluator, metadata.factors, used)
        known = metadata.known | {"estimability": [estimability], "row_count": used}
        return replace(metadata, known=known, equations="dense")

    @property
    def reading(self) -> Reading:
        return Reading(
            self.structure.formula,
            self.family,
            self.weights_column,
            self.structure.precision,
            self.weight_scale,
        )

    @property
    def rows_as_given(self) -> DaskPartitions:
        if self.dask_rows is None:
            raise ValueError(
                "The clusters' own effects come from the fitted rows, which a saved fit of a Dask "
                "DataFrame does not hold. Give them back with load(path, data=frame), or predict "
                "new data with groups='zero' or 'marginal'."
            )
        return self.dask_rows

    def to_send(self) -> "Metadata":
        return replace(self, dask_rows=None, responses=None, data=None)

    def design_maker(self, with_terms: bool = True) -> Callable[[pd.DataFrame], Design]:
        structure, mean, reading = self.structure, self.structure.predictors[0], self.reading
        if not with_terms:
            bare = replace(mean, fixed=structure.narrowed(0).fixed, smooths=(), groups=())
            structure, reading = structure.with_predictors([bare]), reading.without_terms()
        shared: dict[str, Any] = {
            name: self.known[name]
            for name in ("centre", "spread", "estimability")
            if name in self.known
        }
        return partial(_design_of, structure, reading, shared)

    def partitions(self, with_terms: bool = True) -> DaskPartitions:
        """Their columns are made afresh in each pass, unless they are kept."""
        rows = self.rows_as_given if with_terms or self.responses is None else self.responses
        return rows.then(self.design_maker(with_terms))

    @property
    def is_small(self) -> bool:
        return self.tally.used <= shuffle.PARTITION_ROWS

    def kept_if_small(self, partitions: DaskPartitions) -> DaskPartitions:
        """For values that hold a design, which takes many times the memory of its rows. Making one
        again is quicker than reading it back from a worker's disk."""
        return partitions.kept() if self.is_small else partitions

    def some_clusters(self, rows: int) -> DaskPartitions:
        """One design, of about so many rows at most."""
        return shuffle.some_clusters(self.rows_as_given, self.sizes, rows).then(self.design_maker())

    def require_rows(self, what: str, cure: str | None = None) -> None:
        _refuse(what, cure)

    def lasting_partitions(self) -> DaskPartitions:
        return self.kept_if_small(self.partitions())

    def evaluator(self, is_fitting: bool = False) -> Evaluator:
        if not is_fitting:
            return super().evaluator()
        learnt = dict(self.structure.learnt)
        return replace(represented(self.rows_as_given, self.reading, learnt)[1], learnt=learnt)

    def some_rows(self, most: int) -> Array:
        return np.arange(0)

    def with_problems(self, problems: Callable[[], tuple[str, ...]]) -> Design:
        return replace(self, findings=problems())

    def with_structure(self, structure: Structure) -> "Design":
        return replace(self, structure=structure)


def regrouped(structure: Structure, **changes: Any) -> Structure:
    """Each factor's class follows from its levels."""
    (mean,) = structure.predictors
    groups = tuple(_RemoteGrouping.of(replace(group, **changes)) for group in mean.groups)
    return structure.with_predictors([replace(mean, groups=groups)])


def _design_of(
    structure: Structure, reading: Reading, known: dict[str, Any], rows: pd.DataFrame
) -> Design:
    read = reading.read(rows)
    evaluator = Evaluator(read.frame, dict(structure.learnt))
    response = read_response(
        reading.formula.response, reading.family, evaluator, read.precision, read.weights
    )
    if structure.groups:
        labels = group_labels(structure.groups[structure.order[-1]].spec, evaluator)
        structure = structure.with_largest(levels=declared_levels(labels, used=True))
        structure = regrouped(structure)
    design: Any = Partition.of(structure, reading.family, read.frame, read.usable, response)
    return replace(design, known=known, equations="dense")
