"""Fits by boosting."""

import time
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.boosting.bootstrap import bootstrap
from bayesmixed.boosting.path import UNFINISHED, UNSETTLED, Path, left_out_terms, selected_terms
from bayesmixed.boosting.result import estimate_at, replayed_estimate
from bayesmixed.common import Array, FitWarning, check_count, entropy, warn
from bayesmixed.design.clusters import find_clustering
from bayesmixed.design.design import Design
from bayesmixed.design.other_terms import with_terms
from bayesmixed.fits.base import Fit, with_warnings
from bayesmixed.fits.likelihood import LikelihoodFit
from bayesmixed.likelihood.estimate import usual_estimate
from bayesmixed.likelihood.failure import explained
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.separation import separation
from bayesmixed.plots.paths import plot_path
from bayesmixed.results.diagnostics.doubts import touching_thresholds, unbounded_parameters
from bayesmixed.results.tables.display import labels_as_text
from bayesmixed.results.tables.left_out import InferenceWithout
from bayesmixed.results.tables.paths import curves_table, slopes_table, steps_table

_MEAN_SQUARE = (
    "The errors and intervals allow for the bias of stopping early and of choosing the terms."
)
_LEFT_OUT = "A term that was left out has none; to estimate it, name it in keep=."
_GIVEN_STEPS = (
    "An earlier release saved this fit, with intervals that ignore the selection and the "
    "shrinkage. For ones that hold, call bootstrap(), or boost the model again."
)
_AFTER_SELECTION = "The intervals take boosting's choice of terms as given."


class BoostingFit(Fit):
    """A boosting fit.

    Its ``se`` is a root mean square error. It allows for the bias of stopping early, for the terms
    that were left out, and for the luck of one that only just got in. A term that was left out has
    the estimate zero, and NaN for its error and its interval.

    Examples
    --------
    >>> import bayesmixed as bm
    >>> simulation = bm.simulate.additive(p=5, seed=1)  # three true curves among five
    >>> fit = bm.Model(simulation.formula, simulation.data).boost(progress=False)
    """

    def __init__(
        self,
        design: Design,
        path: Path,
        step: int,
        seconds: float,
        estimate: Estimate | None = None,
        frequencies: Array | None = None,
        left_out: tuple[str, ...] | None = None,
    ) -> None:
        """Files before format version 4 have no `left_out`, and those of version 1 no estimate."""
        with explained(design):
            self._estimate = estimate or replayed_estimate(design, path, step)
        inference = InferenceWithout(design.structure, self._estimate, left_out=left_out or ())
        super().__init__(design, inference, seconds)
        self._path, self._stages, self._left_out = path, path.stages[: step + 1], left_out
        self._frequencies = frequencies

    @property
    def steps(self) -> int:
        """The number of steps taken.

        Examples
        --------
        >>> fit.steps
        14
        """
        return len(self._stages) - 1

    @property
    def boundary(self) -> tuple[str, ...]:
        """The grouping factors with a variance of zero or a correlation of ±1.

        Examples
        --------
        >>> fit.boundary
        ()
        """
        return self._estimate.boundary

    @property
    def selected(self) -> list[str]:
        """The kept terms' labels, and then the others' in the order in which they entered.

        Examples
        --------
        >>> fit.selected
        ['s(u3)', 's(u1)', 's(u2)']
        """
        return selected_terms(self._path.kept, self._stages)

    @property
    def selection_frequency(self) -> pd.Series | None:
        """The share of the resamples that selected each term, after `bootstrap`, and else None.

        Examples
        --------
        >>> fit.bootstrap(10, seed=1, progress=False).selection_frequency.head(3)
        s(u1)    1.0
        s(u2)    1.0
        s(u3)    1.0
        Name: frequency, dtype: float64
        """
        return None if self._frequencies is None else self._selection().rename("frequency")

    @property
    @labels_as_text
    def path(self) -> pd.DataFrame:
        """For each step from 0: its ``term``, and then ``df``, ``loglik`` and ``criterion``.

        Examples
        --------
        >>> fit.path.iloc[1:4].round(0)
               term   df  loglik  criterion
        step
        1     s(u3)  2.0  -862.0     1736.0
        2     s(u3)  3.0  -818.0     1651.0
        3     s(u1)  4.0  -799.0     1622.0
        """
        return steps_table(self._path)[: self.steps + 1]

    @property
    @labels_as_text
    def coefficient_path(self) -> pd.DataFrame:
        """For each step from 0: the parametric coefficients, without the intercepts.

        These are the steps as they were taken. Outside the Gaussian family, a model with random
        effects is corrected after the last, so `coef` differs a little from the last row.

        Examples
        --------
        >>> counts = bm.simulate.poisson_linear(p=4, seed=1)  # the slopes −4, −6, 10 and 0
        >>> boosted = bm.Model(counts.formula, counts.data, "poisson").boost(progress=False)
        >>> boosted.coefficient_path.iloc[-1].round().tolist()
        [-4.0, -6.0, 11.0, 0.0]
        """
        return slopes_table(self._design, self._path)[: self.steps + 1]

    def at_step(self, step: int) -> "BoostingFit":
        """The fit after an earlier step, with the same interface.

        Parameters
        ----------
        step : int
            From 0, the model without candidate terms, to `steps`.

        Examples
        --------
        >>> fit.at_step(1).selected
        ['s(u3)']
        """
        check_count("step", step, 0)
        if step > self.steps:
            raise ValueError(f"The path has {self.steps} steps, so it has no step {step}.")
        if self._left_out is None:  # an earlier release's file keeps its answers
            return BoostingFit(self._design, self._path, step, self.seconds)
        return boosting_fit(self._design, self._path, step, self.seconds)

    def refit(self) -> LikelihoodFit:
        """Fit the selected terms afresh by REML, which undoes the shrinkage of stopping early.

        A selected interaction or ``by`` curve keeps its main effects. The intervals take the choice
        of terms as given, so those of a term that only just got in are too far from zero. A
        quasi-likelihood is fitted by PQL.

        Returns
        -------
        LikelihoodFit
            Of a model with those terms alone, on the same rows.

        Warns
        -----
        FitWarning
            As ``Model.reml`` does.

        Examples
        --------
        >>> fit.refit().curve("s(u1)", at=[1.5]).round(2)
            u1  estimate    se  lower  upper
        0  1.5      0.87  0.14   0.58   1.15
        """
        self._design.require_rows(
            "refit()", "Make a Model of the terms in `selected`, and call its reml()."
        )
        began, design = time.perf_counter(), with_terms(self._design, self.selected)
        estimate = replace(usual_estimate(design), remarks=(_AFTER_SELECTION,))
        return with_warnings(
            LikelihoodFit(design, estimate, self.seconds + time.perf_counter() - began)
        )

    def bootstrap(
        self,
        resamples: int = 100,
        seed: int | None = None,
        *,
        by: Any = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> "BoostingFit":
        """The same estimates, with intervals from resampling, and how often each term is selected.

        Clusters are drawn with replacement, and each resample is boosted from the start, with the
        same bases and options. The covariance is the resamples' mean square distance from this
        fit, plus the square of this fit's distance from the unshrunk fit of all candidates. Unlike
        the fit's own intervals, these do not rest on the model's variances.

        Parameters
        ----------
        resamples : int
            Each takes about as long as the fit did.
        seed : int, optional
            Makes the call reproducible, on any executor. Without one, repeated calls still agree.
        by : str or array, optional
            The clusters, as in ``LikelihoodFit.robust``.
        executor : concurrent.futures.Executor, optional
            Runs the resamples; for Dask, pass ``client.get_executor()``.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        BoostingFit
            It has a `selection_frequency`, which its summary, its plots and `compare` show.

        Warns
        -----
        FitWarning
            If there are fewer than ten clusters, or over 5% of the resamples cannot be fitted.

        Examples
        --------
        >>> resampled = fit.bootstrap(20, seed=1, progress=False)
        >>> print(resampled.curve("s(u1)").estimate.equals(fit.curve("s(u1)").estimate))
        True
        """
        check_count("resamples", resamples, 10)
        self._design.require_rows("bootstrap()")
        began, design = time.perf_counter(), self._design
        clustering = find_clustering(design, by, "bootstrap()")
        seeds = np.random.SeedSequence(entropy(seed)).spawn(resamples)
        result = bootstrap(design, self._path, self.steps, clustering, seeds, executor, progress)
        for doubt in result[0].doubts:
            warn(doubt, FitWarning)
        seconds = self.seconds + time.perf_counter() - began
        left_out = left_out_terms(design.structure, self._path.kept, self._stages)
        return BoostingFit(design, self._path, self.steps, seconds, *result, left_out)

    def plot_path(self, *, ax: Any = None) -> Any:
        """Draw how the terms build up, and the criterion, against the step.

        A coefficient is drawn with its sign, and a curve by its root mean square. A line marks
        where this fit stops, so one from `at_step` shows the later steps too.

        Parameters
        ----------
        ax : pair of Axes, optional
            By default, a new figure is made.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> sizes, criterion = fit.plot_path()
        """
        design, path = self._design, self._path
        criterion = steps_table(path).criterion.rename(f"Criterion ({path.criterion.label})")
        slopes, sizes = slopes_table(design, path), curves_table(design, path)
        return plot_path(slopes, sizes, criterion, self.steps, ax)

    def _selection(self) -> pd.Series:
        terms = pd.Index(self._structure.term_columns)
        fractions = terms.isin(self.selected) if self._frequencies is None else self._frequencies
        return pd.Series(fractions, terms, dtype=float)

    @property
    def _selection_measure(self) -> str:
        return "selected" if self._frequencies is None else "frequency"

    def _remarks(self) -> tuple[str, ...]:
        if self._left_out is None:
            return self._estimate.remarks or (_GIVEN_STEPS,)
        return (self._estimate.remarks or (_MEAN_SQUARE,)) + (_LEFT_OUT,) * bool(self._left_out)

    def _contents(self) -> dict[str, Any]:
        results = {"estimate": self._estimate, "frequencies": self._frequencies}
        return {"path": self._path, "step": self.steps, "left_out": self._left_out} | results

    def _description(self) -> tuple[str, dict[str, str]]:
        facts = {
            "Steps": f"{self.steps}, by {self._path.criterion.label}",
            "Selected": ", ".join(self.selected) or "nothing",
        }
        return "Boosting fit", facts

    def _fitter_problems(self) -> tuple[str, ...]:
        structure, problems = self._structure, list(self._estimate.problems)
        problems += unbounded_parameters(self._design, self._estimate)
        problems += touching_thresholds(self._design, self._estimate)
        fitted = structure.unpenalised & (self._stages[-1].freedom > 1e-9)
        # A new fit has been refused for that.
        if self._left_out is None and (message := separation(self._design, fitted)):
            problems.append(f"{message} Boosting's estimate only shows where it stopped.")
        if len(self._stages) == len(self._path.stages):
            problems += [UNFINISHED] * (not self._path.finished)
            problems += [UNSETTLED] * (not self._path.settled)
        return tuple(problems)


def boosting_fit(design: Design, path: Path, step: int, seconds: float) -> BoostingFit:
    with explained(design):
        estimate = estimate_at(design, path, step)
    left_out = left_out_terms(design.structure, path.kept, path.stages[: step + 1])
    return BoostingFit(design, path, step, seconds, estimate, left_out=left_out)
