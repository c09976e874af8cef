"""Fits by boosting."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.boosting.path import UNFINISHED, UNSETTLED, Path
from bayesmixed.boosting.result import estimate_at
from bayesmixed.common import check_count
from bayesmixed.design.design import Design
from bayesmixed.fits.base import Fit
from bayesmixed.likelihood.failure import explained
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.separation import separation
from bayesmixed.plots.paths import plot_path
from bayesmixed.results.inference import NormalInference
from bayesmixed.results.runaway import runaway_parameters
from bayesmixed.results.sizes import term_sizes


class BoostingFit(Fit):
    """A boosting fit.

    Its standard errors describe the estimate's variation given the chosen steps. They know
    nothing of the selection or of the bias from stopping early, and are zero for terms left out.
    """

    _caveat = "Boosting's intervals ignore its selection and shrinkage, and so are too narrow."

    def __init__(
        self,
        design: Design,
        path: Path,
        step: int,
        seconds: float,
        estimate: Estimate | None = None,
    ) -> None:
        with explained(design):
            self._estimate = estimate or estimate_at(design, path, step)
        super().__init__(design, NormalInference(design.structure, self._estimate), seconds)
        self._path, self._stages = path, path.stages[: step + 1]

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return len(self._stages) - 1

    @property
    def boundary(self) -> tuple[str, ...]:
        """The grouping factors with a variance of zero or a correlation of ±1."""
        return self._estimate.boundary

    @property
    def selected(self) -> list[str]:
        """The kept terms' labels, and then the others' in the order in which they entered."""
        return list(
            dict.fromkeys(
                [*self._path.kept, *(stage.learner.term for stage in self._stages if stage.learner)]
            )
        )

    @property
    def path(self) -> pd.DataFrame:
        """For each step from 0: its ``term``, and then ``df``, ``loglik`` and ``criterion``."""
        rows = [
            (stage.learner and stage.learner.term, stage.freedom.sum(), stage.loglik)
            for stage in self._stages
        ]
        table = pd.DataFrame(rows, columns=["term", "df", "loglik"]).rename_axis("step")
        entering = table.term.notna() & ~table.term.duplicated() & ~table.term.isin(self._path.kept)
        prices = self._path.prices
        return table.assign(
            criterion=prices.freedom * table.df + prices.term * entering.cumsum() - 2 * table.loglik
        )

    def at_step(self, step: int) -> "BoostingFit":
        """The fit after an earlier step, with the same interface.

        Parameters
        ----------
        step : int
            From 0, the model without candidate terms, to `steps`.
        """
        check_count("step", step, 0)
        if step > self.steps:
            raise ValueError(f"The path has {self.steps} steps, so it has no step {step}.")
        return BoostingFit(self._design, self._path, step, self.seconds)

    def plot_path(self, *, ax: Any = None) -> Any:
        """Draw how each term's size builds up, and the criterion, against the step.

        Parameters
        ----------
        ax : pair of Axes, optional
            By default, a new figure is made.

        Returns
        -------
        array of Axes
        """
        sizes = term_sizes(self._design, np.array([stage.coefficients for stage in self._stages]))
        return plot_path(sizes, self.path.criterion.rename(self._path.criterion.upper()), ax)

    def _selection(self) -> pd.Series:
        terms = pd.Index(self._structure.term_columns)
        return pd.Series(terms.isin(self.selected), terms, dtype=float)

    def _contents(self) -> dict[str, Any]:
        return {"path": self._path, "step": self.steps, "estimate": self._estimate}

    def _description(self) -> tuple[str, dict[str, str]]:
        facts = {
            "Steps": f"{self.steps}, by {self._path.criterion.upper()}",
            "Selected": ", ".join(self.selected) or "nothing",
        }
        return "Boosting fit", facts

    def _fitter_problems(self) -> tuple[str, ...]:
        structure, found = self._structure, list(self._estimate.problems)
        found += runaway_parameters(self._design, self._estimate)
        fitted = structure.unpenalised & (self._stages[-1].freedom > 1e-9)
        if message := separation(self._design, fitted):
            found.append(f"{message} Boosting's estimate only shows where it stopped.")
        if len(self._stages) == len(self._path.stages):
            found += [UNFINISHED] * (not self._path.finished)
            found += [UNSETTLED] * (not self._path.settled)
        return tuple(found)
