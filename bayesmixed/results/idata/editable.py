"""The user's copy of a fit's draws, which they may edit, extend or replace."""

from functools import cached_property
from typing import Any

import numpy as np

from bayesmixed.common import FitWarning, warn
from bayesmixed.design.design import Design
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.versions import container, dataset, groups_of, with_groups
from bayesmixed.priors.record import Priors
from bayesmixed.results.idata.datasets import basic_groups, posterior_dataset
from bayesmixed.results.inference import DrawsInference

_DRAWS = ("chain", "draw")


class IdataCopy:
    def __init__(self, inference: DrawsInference, design: Design, priors: Priors) -> None:
        self._inference, self._design, self._priors = inference, design, priors
        self._added: dict[str, Any] = {}
        self._watching = False

    @cached_property
    def idata(self) -> Any:
        self._watching = True
        groups = basic_groups(self._inference, self._design, self._priors)
        for name, values in self._added.items():
            groups[name] = groups[name].assign(values) if name == "posterior" else values
        return container(groups)

    def start_with(self, groups: dict[str, Any]) -> None:
        """Those that came with the user's draws."""
        self._added |= groups

    def replace(self, idata: Any) -> None:
        self.idata, self._watching = idata, True
        self.warn_of_other_draws()

    def forget(self) -> None:
        """The next `idata` is made afresh, with the groups that `add` was given."""
        vars(self).pop("idata", None)
        self._watching = False

    def add(self, groups: dict[str, Any]) -> None:
        """Make a new container, so that one which the user already holds does not change."""
        present, kept, fitting = groups_of(self.idata), self._kept_draws(), {}
        if present and kept is None and "posterior" in groups:
            raise ValueError(
                "idata holds other draws than the fit, so the fit's means do not belong among "
                "them. Run `del fit.idata` to get the fit's own back."
            )
        self._added |= {
            k: _with_additions(group, self._added.get(k)) for k, group in groups.items()
        }
        if not present:
            self.forget()
            return
        for name, values in groups.items():
            if "draw" in values.dims and not name.startswith("prior") and not self._is_whole(kept):
                if kept is None:
                    warn(
                        f"The new {name} belongs to the fit's own draws, which are not those in "
                        "idata. Run `del fit.idata` to get them back.",
                        FitWarning,
                    )
                values = values.sel(kept or {})
            if name == "posterior":
                fitting[name] = present[name].assign(values)
            else:
                fitting[name] = _with_additions(values, present.get(name))
        self.idata = with_groups(self.idata, fitting)

    def warn_of_other_draws(self) -> None:
        """Once for each `idata`."""
        if self._watching and not self._is_whole(self._kept_draws()):
            self._watching = False
            warn(
                "idata now holds other draws than the fit. The fit's tables, predictions, loo() "
                "and save() do not follow: they use all of its own draws. Summarise the new ones "
                "with ArviZ.",
                FitWarning,
            )

    @cached_property
    def _traces(self) -> dict[str, Any]:
        """Each variable's first entry, by which the draws are recognised cheaply."""
        posterior = posterior_dataset(self._inference, self._design, most_levels=1)
        return {name: _first_entry(values).copy() for name, values in posterior.data_vars.items()}

    def _is_whole(self, kept: dict[str, Any] | None) -> bool:
        shape = self._inference.result.shape
        return kept is not None and all(
            np.array_equal(kept[name], np.arange(size))
            for name, size in zip(_DRAWS, shape, strict=True)
        )

    def _kept_draws(self) -> dict[str, Any] | None:
        """Which of the fit's chains and draws `idata` holds; None if it holds others."""
        try:
            posterior = dataset(self.idata, "posterior")
            kept = {name: posterior[name].values for name in _DRAWS}
            # One match is enough, since the user may have rescaled or dropped the rest.
            ours = any(
                np.array_equal(
                    _first_entry(posterior[name].variable), trace[np.ix_(*kept.values())]
                )
                for name, trace in self._traces.items()
                if name in posterior
            )
        except (IndexError, KeyError, TypeError, ValueError):  # anything may have been assigned
            return None
        return kept if ours else None


def _first_entry(variable: Any) -> Any:
    first = {name: 0 for name in variable.dims if name not in _DRAWS}
    return variable.isel(first).transpose(*_DRAWS).values


def _with_additions(new: Any, old: Any) -> Any:
    """A group made again, with what the user put into its predecessor."""
    if old is None:
        return new
    additions = old.drop_vars(list(new.data_vars), errors="ignore")
    join = "outer" if additions.data_vars else "left"
    merged = import_quietly("xarray").merge([new, additions], compat="override", join=join)
    return merged.assign_attrs(old.attrs | new.attrs)
