"""Whether a posterior's draws can be trusted, in numbers and in words."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.versions import uncompiled_arviz

MAX_RHAT = 1.01
MIN_ESS = 400
CHECKED_LEVELS = 25


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """The checks of a posterior. It prints in plain words, and is true if all of them pass.

    Attributes
    ----------
    table : DataFrame
        ``r_hat``, ``ess_bulk`` and ``ess_tail`` of each coefficient and variance parameter, and of
        the effects of up to 25 evenly spaced levels of each grouping factor.
    divergences : int
        The number of divergent transitions after tuning.
    problems : tuple of str
        What failed, and what to do about it.
    """

    table: pd.DataFrame
    divergences: int
    problems: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether all checks pass."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        verdict = "The sampler's checks pass" if self.ok else "The sampler's checks FAIL"
        figures = (
            f"{self.divergences} divergences, R-hat at most {self.table.r_hat.max():.3f}, bulk ESS "
            f"at least {self.table.ess_bulk.min():.0f}, tail ESS at least "
            f"{self.table.ess_tail.min():.0f}"
        )
        return "\n".join([f"{verdict}: {figures}.", *(f"- {text}" for text in self.problems)])


def diagnose(posterior: Any, statistics: dict[str, Array]) -> Diagnosis:
    table = _convergence(posterior)
    divergences, problems = int(statistics["diverging"].sum()), []
    if divergences:
        problems.append(
            f"{divergences} of {statistics['diverging'].size} transitions diverged, so a part of "
            "the posterior may be missing. Tune for longer, or give weakly determined variances "
            "tighter priors."
        )
    if not np.all(statistics.get("jumps_settled", True)):
        problems.append(
            "The selected terms were still trading places when sampling ended, so inclusion() may "
            "be wrong. Of candidates that nearly repeat each other, keep one."
        )
    if "mode_missed" in statistics:
        problems.append(
            "The variances' posterior has several modes, such as a straight line and a wiggly "
            "curve, and the draws miss one that matters. Use sampler='auto', or give the doubtful "
            "smooths priors that settle which is meant."
        )
    if table.r_hat.isna().any():
        problems.append("R-hat could not be computed. It needs two or more chains that move.")
    elif table.r_hat.max() > MAX_RHAT:
        problems.append(
            f"The chains disagree about {table.r_hat.idxmax()} (R-hat {table.r_hat.max():.3f}, "
            f"above {MAX_RHAT}). Draw more; if that does not help, simplify the model."
        )
    effective = table[["ess_bulk", "ess_tail"]].min(axis="columns").fillna(0)
    if effective.min() < MIN_ESS:
        problems.append(
            f"The draws of {effective.idxmin()} are worth only {effective.min():.0f} independent "
            f"ones, fewer than the {MIN_ESS} that stable summaries need. Draw more."
        )
    return Diagnosis(table, divergences, tuple(problems))


def _convergence(posterior: Any) -> pd.DataFrame:
    labels, columns = [], []
    for name, variable in posterior.data_vars.items():
        for place in itertools.product(*(variable[dim].values for dim in variable.dims[2:])):
            labels.append(f"{name}[{', '.join(map(str, place))}]" if place else name)
        columns.append(variable.values.reshape(*variable.shape[:2], -1))
    values = np.concatenate(columns, axis=2)
    # ArviZ takes draws within 1e-15 of each other for a constant, whatever their units.
    values = values / np.maximum(np.ptp(values, axis=(0, 1)), 1e-300)
    flat = import_quietly("xarray").Dataset({"x": (("chain", "draw", "parameter"), values)})
    with np.errstate(all="ignore"), uncompiled_arviz() as arviz:
        return pd.DataFrame(
            {
                "r_hat": arviz.rhat(flat)["x"].values if len(values) > 1 else np.nan,
                "ess_bulk": arviz.ess(flat, method="bulk")["x"].values,
                "ess_tail": arviz.ess(flat, method="tail", prob=(0.05, 0.95))["x"].values,
            },
            index=labels,
        )
