"""The results that users hold: thin fronts over `results` and `plots`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.bayes.posterior import Posterior
from bayesmixed.boosting.engine import UNFINISHED, Path
from bayesmixed.boosting.result import estimate_at
from bayesmixed.common import check_count
from bayesmixed.design.design import Design
from bayesmixed.likelihood.record import Estimate, Mixture
from bayesmixed.plots.paths import plot_path
from bayesmixed.plots.smooths import plot_curves
from bayesmixed.results import prediction
from bayesmixed.results.diagnosis import Diagnosis, diagnose
from bayesmixed.results.idata import posterior_dataset, to_idata
from bayesmixed.results.inference import DrawsInference, Inference, NormalInference
from bayesmixed.results.sizes import inclusion, term_sizes
from bayesmixed.results.summary import Report, design_facts
from bayesmixed.results.terms import curve_table, family_table, freedom_by_term, variance_table


class Fit:
    """What every fit offers.

    Tables are in the data's units, with the columns ``estimate``, ``se``, ``lower`` and ``upper``.
    For a posterior these are the mean, the standard deviation and the equal-tailed interval; for
    other fits they rest on a normal approximation. Each method's `level` is the interval's
    probability.
    """

    def __init__(self, design: Design, inference: Inference) -> None:
        self._design, self._structure, self._inference = design, design.structure, inference

    def coef(self, level: float = 0.95) -> pd.DataFrame:
        """The parametric coefficients.

        Returns
        -------
        DataFrame
            One row for each coefficient, such as ``Intercept`` or ``C(period)[T.2]``.
        """
        fixed = self._structure.fixed
        table = self._inference.linear(fixed.transform, slice(fixed.size), level)
        return table.frame(fixed.labels)[~fixed.thresholds]

    def covariance(self, group: str) -> pd.DataFrame:
        """The covariance of a grouping factor's effects; for a posterior, its mean.

        Parameters
        ----------
        group : str
            The factor's name. A nested factor is named like ``batch:cask``.

        Returns
        -------
        DataFrame
            Square, and labelled by effect.
        """
        index = self._structure.find_group(group)
        effects = list(self._structure.groups[index].effects)
        return pd.DataFrame(self._inference.covariance(index), effects, effects)

    def family_parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters of the response's distribution.

        Returns
        -------
        DataFrame
            One row for each, such as ``sigma``, ``nu``, ``alpha``, ``phi`` or ``threshold[1|2]``.
        """
        return family_table(self._inference, self._design, level)

    def random_effects(self, group: str, level: float = 0.95) -> pd.DataFrame:
        """A grouping factor's effects: posterior summaries, or best linear unbiased predictions.

        Parameters
        ----------
        group : str
            The factor's name.

        Returns
        -------
        DataFrame
            Indexed by level and effect.
        """
        index = self._structure.find_group(group)
        found = self._structure.groups[index]
        labels = pd.MultiIndex.from_product(
            [found.levels, found.effects], names=["level", "effect"]
        )
        return self._inference.effects(index, level).frame(labels)

    def cluster_weights(self) -> pd.Series:
        """Each cluster's expected weight under ``cluster_t``: about 1, and less for outliers."""
        if (weights := self._inference.result.cluster_weights) is None:
            raise ValueError("Only family='cluster_t' gives clusters weights.")
        group = self._structure.groups[self._structure.order[-1]]
        return pd.Series(
            np.atleast_2d(weights).mean(axis=0),
            pd.Index(group.levels, name=group.name),
            name="weight",
        )

    def mass_points(self) -> pd.DataFrame:
        """Each mass point's ``location``, relative to the intercept, and its ``mass``."""
        locations, masses, _ = (np.atleast_2d(values).mean(axis=0) for values in self._mixture())
        points = pd.RangeIndex(1, len(masses) + 1, name="point")
        return pd.DataFrame({"location": locations, "mass": masses}, points)

    def class_probabilities(self) -> pd.DataFrame:
        """For each cluster, the probability that it belongs to each mass point."""
        memberships, group = self._mixture().memberships, self._structure.groups[0]
        return pd.DataFrame(
            memberships, pd.Index(group.levels, name=group.name), self.mass_points().index
        )

    def _mixture(self) -> Mixture:
        if (mixture := self._inference.result.mixture) is None:
            raise ValueError("The model has no mass points. Write (1 | gr(group, dist='mass')).")
        return mixture

    def curve(
        self, term: str, at: Any = None, simultaneous: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """A smooth, on the scale of the predictor.

        Parameters
        ----------
        term : str
            The term without its options, such as ``"s(time)"``.
        at : array or DataFrame, optional
            Values of the covariate, or a table with the columns behind it. By default, 100
            equally spaced values over the fitted range.
        simultaneous : bool
            Widen the band so that it holds the whole curve, at these values, with probability
            `level`. The width comes from simulation.

        Returns
        -------
        DataFrame
            The covariate, and then the four usual columns.
        """
        smooth = self._structure.find_smooth(term)
        return curve_table(self._inference, smooth, at, simultaneous, level)

    @property
    def edf(self) -> pd.Series:
        """Effective degrees of freedom by term; for a posterior, averaged over variance draws."""
        return freedom_by_term(self._structure, self._inference.result.degrees_of_freedom)

    def predict(
        self,
        data: Any = None,
        scale: str = "response",
        groups: str = "conditional",
        interval: str = "mean",
        seed: int | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict rows.

        Parameters
        ----------
        data : DataFrame or dict of arrays, optional
            By default, the data of the model.
        scale : {"response", "link"}
            The mean of the response, or the predictor.
        groups : {"conditional", "zero", "marginal"}
            Use each group's own effects (a new group's come from the population), set all effects
            to zero, or average over the population. The last two need no grouping columns.
        interval : {"mean", "observation"}
            Whether ``se``, ``lower`` and ``upper`` describe the mean or a new observation.
        seed : int, optional
            For what has to be simulated. Without one, repeated calls still agree.

        Returns
        -------
        DataFrame
            One row for each row of the data, on its index; NaN where a needed value is missing.
            An ordinal family's columns are its categories, with their probabilities.
        """
        entropy = int(np.random.default_rng(0 if seed is None else seed).integers(2**62))
        request = prediction.Request(scale, groups, interval, level, entropy)
        return prediction.predict(self._inference, self._design, data, request)

    def summary(self, level: float = 0.95) -> Report:
        """The fit's main tables and warnings.

        Returns
        -------
        Report
            It prints as text, and shows as HTML in a notebook.
        """
        tables = {"Coefficients": self.coef(level)}
        if smooths := [smooth.label for smooth in self._structure.smooths]:
            tables["Smooths"] = self.edf[smooths].to_frame()
        if self._structure.groups:
            tables["Random effects"] = variance_table(self._inference, level)
        if self._structure.mass_points:
            tables["Mass points"] = self.mass_points()
        tables["Family"] = self.family_parameters(level)
        title, facts, notes = self._description()
        facts = design_facts(self._design) | facts | {"Intervals": f"{100 * level:g}%"}
        return Report(title, facts, {k: table for k, table in tables.items() if len(table)}, notes)

    def plot(
        self, terms: str | Sequence[str] | None = None, *, ax: Any = None, level: float = 0.95
    ) -> Any:
        """Draw the smooths with their pointwise bands.

        Parameters
        ----------
        terms : str or sequence of str, optional
            By default, all smooths.
        ax : Axes or sequence of Axes, optional
            One for each term. By default, a new figure is made.

        Returns
        -------
        array of Axes
        """
        if terms is None:
            terms = [smooth.label for smooth in self._structure.smooths]
        labels = [terms] if isinstance(terms, str) else terms
        return plot_curves({label: self.curve(label, level=level) for label in labels}, ax)

    def _description(self) -> tuple[str, dict[str, str], tuple[str, ...]]:
        """The summary's title, further facts, and notes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{self._description()[0]}: {self._structure.formula.text}>"


class LikelihoodFit(Fit):
    """A fit by restricted or full maximum likelihood."""

    def __init__(self, design: Design, estimate: Estimate) -> None:
        super().__init__(design, NormalInference(design.structure, estimate))
        self._estimate = estimate

    @property
    def loglik(self) -> float:
        """The maximised (restricted) log-likelihood, with lme4's constants; NaN for PQL."""
        return self._estimate.loglik

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum."""
        return self._estimate.converged

    @property
    def boundary(self) -> tuple[str, ...]:
        """The grouping factors with a variance of zero or a correlation of ±1."""
        return self._estimate.boundary

    def _description(self) -> tuple[str, dict[str, str], tuple[str, ...]]:
        estimate = self._estimate
        facts = {} if np.isnan(self.loglik) else {"Log-likelihood": f"{self.loglik:.2f}"}
        return f"{estimate.method} fit", facts, estimate.problems


class PosteriorFit(Fit):
    """Draws from the posterior."""

    def __init__(self, design: Design, posterior: Posterior) -> None:
        self._draws = DrawsInference(design.structure, posterior)
        super().__init__(design, self._draws)

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an ``InferenceData`` under ArviZ 0.23, and later a ``DataTree``."""
        return to_idata(self._draws, self._design)

    def diagnose(self) -> Diagnosis:
        """Check for divergences, R-hat above 1.01, and bulk or tail ESS below 400.

        Returns
        -------
        Diagnosis
            It prints in plain words, and has ``ok``, ``problems``, ``divergences`` and ``table``.
        """
        return self._diagnosis

    def inclusion(self, threshold: float | None = None) -> pd.Series:
        """Each term's posterior probability of mattering, in a model with ``select=True``.

        A term matters in a draw if its root mean square over the rows exceeds `threshold`.

        Parameters
        ----------
        threshold : float, optional
            In the predictor's units. By default σ/√N, the standard error of one standardised
            coefficient, with the family's typical row-level error in place of σ if it has none.

        Returns
        -------
        Series
            By term label.
        """
        if not self._structure.select:
            raise ValueError("inclusion() needs priors that can remove a term: Model(select=True).")
        return inclusion(self._draws, self._design, threshold)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        return diagnose(posterior_dataset(self._draws, self._design), self._draws.result.statistics)

    def _description(self) -> tuple[str, dict[str, str], tuple[str, ...]]:
        posterior = self._draws.result
        chains, draws = posterior.statistics["diverging"].shape
        facts = {"Draws": f"{chains} chains of {draws}, {posterior.sampler} NUTS"}
        return "Posterior", facts, (str(self.diagnose()),)


class BoostingFit(Fit):
    """A boosting fit.

    Its standard errors describe the estimate's variation given the chosen steps. They know
    nothing of the selection or of the bias from stopping early, and are zero for terms left out.
    """

    def __init__(self, design: Design, path: Path, step: int) -> None:
        super().__init__(design, NormalInference(design.structure, estimate_at(design, path, step)))
        self._path, self._stages = path, path.stages[: step + 1]

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return len(self._stages) - 1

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
        return BoostingFit(self._design, self._path, step)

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

    def _description(self) -> tuple[str, dict[str, str], tuple[str, ...]]:
        facts = {
            "Steps": f"{self.steps}, by {self._path.criterion.upper()}",
            "Selected": ", ".join(self.selected) or "nothing",
        }
        unfinished = not self._path.finished and len(self._stages) == len(self._path.stages)
        return "Boosting fit", facts, (UNFINISHED,) * unfinished
