"""The questions that every fit answers."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayesmixed.answers.comparisons import comparisons
from bayesmixed.answers.means import Means, Question
from bayesmixed.answers.slopes import slopes
from bayesmixed.answers.table import predictions
from bayesmixed.answers.variance_shares import icc_table, r2_table
from bayesmixed.checks.examine import examine
from bayesmixed.common import entropy
from bayesmixed.design.design import Design
from bayesmixed.fits.check import Check
from bayesmixed.results.inference import Inference
from bayesmixed.results.tables.concurvity import concurvity_table, pairwise_concurvity
from bayesmixed.results.tables.display import labels_as_text

At = str | Sequence[str] | Mapping[str, Any] | None


class Answering:
    """A part of `Fit`."""

    _design: Design
    _inference: Inference

    def predictions(
        self,
        at: At = None,
        average: bool | str = False,
        scale: str = "response",
        groups: str = "zero",
        simultaneous: bool = False,
        level: float = 0.95,
        *,
        parameter: str | None = None,
    ) -> pd.DataFrame:
        """What the model predicts at some values of some covariates.

        Parameters
        ----------
        at : str, list of str or dict, optional
            Columns of the data, with their values in a dict; the table has every combination. A
            name alone, or with None, stands for the column's levels or distinct values or, if a
            number has more than 50, for 50 equally spaced ones.
        average : bool or "equal"
            By default, the other covariates are held at their mean or, if they have levels or two
            values, at their mode. With True, every fitted row is given the values in `at`, and the
            rows' predictions are averaged. A row counts as often as its repeats and trials. With
            ``"equal"``, numbers are held at their mean, and all combinations of the other factors'
            levels count alike, which gives least-squares means.
        scale : {"response", "link"}
            As in `predict`.
        groups : {"zero", "marginal", "conditional"}
            For a typical cluster, whose effects are zero; averaged over the population of clusters;
            or with the effects of the clusters that `at` names or, in an average, each row's own.
        simultaneous : bool
            Widen the intervals so that all rows of the table lie within theirs with probability
            `level`.
        parameter : str, optional
            A parameter that has its own formula, such as ``"sigma"``; by default, the response.

        Returns
        -------
        DataFrame
            The columns of `at`, a ``category`` where the response has those, the four usual
            columns, and the covariates that were held. It prints with a note on what its numbers
            are, which is also in ``attrs["note"]``.

        Examples
        --------
        >>> fit.predictions({"Time": [2, 10]}).round(2)
           Time  estimate    se  lower  upper           Diet
        0     2      3.58  0.04   3.50   3.65  barley+lupins
        1    10      3.40  0.04   3.32   3.47  barley+lupins
        Predicted protein, for a typical cluster, whose effects are zero. Held at the mode: Diet =
        barley+lupins. The 95% intervals are pointwise.
        """
        means = self._means(average, scale, groups, simultaneous, level, parameter)
        return self._with_remarks(predictions(means, at))

    def comparisons(
        self,
        variable: str | Mapping[str, Any],
        at: At = None,
        kind: str = "difference",
        pairs: str = "reference",
        average: bool | str = False,
        scale: str = "response",
        groups: str = "zero",
        simultaneous: bool = False,
        level: float = 0.95,
        *,
        parameter: str | None = None,
        within: tuple[float, float] | None = None,
    ) -> pd.DataFrame:
        """How the predictions differ between the levels, or between some values, of a covariate.

        Parameters
        ----------
        variable : str or dict
            The name of a column that has levels or two values, or one name with the values to
            compare, as in ``{"age": [40, 60]}``.
        at : str, list of str or dict, optional
            Where to compare, as in `predictions`. With a time, this is the difference of curves.
        kind : {"difference", "ratio", "odds_ratio"}
            Ratios are summarised as logarithms, so a posterior's estimate is their geometric mean.
            With `average`, the averages are compared. Of a transformed response such as ``log(y)``,
            differences are on the transformed scale and ratios on that of ``y``.
        pairs : {"reference", "all", "sequential"}
            Each value against the first, against every earlier one, or against the one before it.
        average, scale, groups, simultaneous, parameter
            As in `predictions`.
        within : pair of float, optional
            Limits of equivalence, of which one may be infinite. A posterior's ``probability`` is
            then that of lying between them. A likelihood fit has a one-sided test against each,
            ``p_lower`` and ``p_upper``, and ``p`` is the larger.

        Returns
        -------
        DataFrame
            As from `predictions`, after a ``contrast`` such as ``"drug - placebo"``. A posterior
            adds the ``probability`` that the difference has the estimate's sign, or that the ratio
            lies on the estimate's side of 1. A likelihood fit adds ``df`` and ``p``, which with
            `simultaneous` allows for all rows.

        Examples
        --------
        >>> fit.comparisons({"Time": [1, 5]}).round({"df": 0}).round(2)
          contrast  estimate    se  lower  upper           Diet      df    p
        0    5 - 1     -0.49  0.03  -0.56  -0.43  barley+lupins  1251.0  0.0
        Difference in protein, for a typical cluster, whose effects are zero. Held at the mode:
        Diet = barley+lupins. The 95% intervals are pointwise.
        """
        means = self._means(average, scale, groups, simultaneous, level, parameter, within)
        return self._with_remarks(comparisons(means, variable, at, kind, pairs))

    def slopes(
        self,
        variable: str,
        at: At = None,
        average: bool | str = False,
        scale: str = "response",
        groups: str = "zero",
        simultaneous: bool = False,
        level: float = 0.95,
        *,
        parameter: str | None = None,
        within: tuple[float, float] | None = None,
    ) -> pd.DataFrame:
        """The derivative of the predictions in a covariate, through all the terms that it enters.

        Parameters
        ----------
        variable : str
            The name of a column of numbers, or of times, whose slope is by the day.
        at : str, list of str or dict, optional
            Where to take the slope, as in `predictions`. It may name `variable` itself.
        average : bool or "equal"
            As in `predictions`. True gives the average marginal effect.
        within : pair of float, optional
            Limits of equivalence, as in `comparisons`.
        scale, groups, simultaneous, parameter
            As in `predictions`.

        Returns
        -------
        DataFrame
            As from `predictions`. A posterior adds the ``probability`` that the slope has the
            estimate's sign, and a likelihood fit ``df`` and ``p``.

        Examples
        --------
        >>> fit.slopes("Time", at={"Time": [2, 10]}).round({"df": 0}).round(3)
           Time  estimate     se  lower  upper           Diet      df     p
        0     2    -0.200  0.016 -0.232 -0.167  barley+lupins  1251.0  0.00
        1    10    -0.024  0.013 -0.051  0.002  barley+lupins  1251.0  0.07
        Slope of protein in Time, for a typical cluster, whose effects are zero. Held at the mode:
        Diet = barley+lupins. The 95% intervals are pointwise.
        """
        means = self._means(average, scale, groups, simultaneous, level, parameter, within)
        return self._with_remarks(slopes(means, variable, at))

    @labels_as_text
    def r2(self, level: float = 0.95) -> pd.DataFrame:
        """Nakagawa's R²: the share of the variance that is explained, on the predictor's scale.

        Returns
        -------
        DataFrame
            The ``marginal`` share, of the parametric terms and curves, and the ``conditional`` one,
            with the random effects too; in a categorical model, for each category. Only a posterior
            has standard errors and intervals.

        Examples
        --------
        >>> fit.r2().estimate.round(2)
        marginal       0.18
        conditional    0.44
        Name: estimate, dtype: float64
        """
        self._require_likelihood("r2()")
        return r2_table(self._inference, self._design, level)

    @labels_as_text
    def icc(self, level: float = 0.95) -> pd.DataFrame:
        """The intraclass correlation: the clusters' share of what the covariates leave unexplained.

        Returns
        -------
        DataFrame
            A row for each grouping factor and, if there are several, one for all together. Only a
            posterior has standard errors and intervals.

        Examples
        --------
        >>> fit.icc().estimate.round(2)
        Cow    0.32
        Name: estimate, dtype: float64
        """
        self._require_likelihood("icc()")
        return icc_table(self._inference, self._design, level)

    @labels_as_text
    def concurvity(self, *, pairs: bool = False, parameter: str | None = None) -> pd.DataFrame:
        """How far the other terms can mimic each term: from 0, not at all, to 1, exactly.

        It is collinearity for curves. Near 1, the data tell the terms' sum far better than each
        term. Random effects, and maps of over 400 regions, are left aside.

        Parameters
        ----------
        pairs : bool
            Whether to set each term against each other one, and not against all together.
        parameter : str, optional
            A parameter that has its own formula, or a category; by default, the mean.

        Returns
        -------
        DataFrame
            The share of a term's variance that the others can take: ``worst`` for any curve that
            its basis allows, and ``observed`` for the fitted one. With `pairs`, a square table of
            the worst.

        Examples
        --------
        >>> fit.concurvity().round(2)
                 worst  observed
        term
        Diet       0.0       0.0
        s(Time)    0.0       0.0
        """
        design, predictor = self._design, self._design.structure.find_predictor(parameter)
        if design.family.is_nominal and parameter is None:
            predictor = 1  # the first category has no terms
        if pairs:
            return pairwise_concurvity(design, predictor)
        return concurvity_table(design, self._inference.mean, predictor)

    def check(self, seed: int | None = None) -> Check:
        """Does the model suit the data? Tests on the residuals, with a formula for each fault.

        As far as the family allows, they look for a basis that is too small, a linear term that
        should bend, too much or too little dispersion, too many or too few zeros, unequal spread,
        autocorrelation and heavy tails.

        Parameters
        ----------
        seed : int, optional
            For the randomised residuals. Without one, repeated calls still agree.

        Returns
        -------
        Check
            It prints in plain words, and has ``ok``, ``findings``, ``table``, ``residuals`` and
            ``plot()``.

        Examples
        --------
        >>> [finding.test for finding in fit.check().findings]
        ['spread', 'autocorrelation']
        """
        self._require_likelihood("check()")
        return Check(examine(self._inference, self._design, entropy(seed)))

    def _means(
        self,
        average: bool | str = False,
        scale: str = "response",
        groups: str = "zero",
        simultaneous: bool = False,
        level: float = 0.95,
        parameter: str | None = None,
        within: Any = None,
    ) -> Means:
        predictor = self._design.structure.find_predictor(parameter)
        if scale == "response" and not predictor:
            self._require_likelihood("An answer about the response", "Use scale='link', or PyMC.")
        question = Question(average, scale, groups, simultaneous, level, predictor, within)
        if question.averages_rows or self._is_of_clusters(question.groups):
            self._design.require_rows(
                "average=True" if question.averages_rows else "groups='conditional'"
            )
        return Means(self._inference, self._design, question)

    def _is_of_clusters(self, groups: str) -> bool:
        return groups == "conditional" and self._design.structure.has_random_effects

    def _remarks(self) -> tuple[str, ...]:
        """On all of the fit's intervals."""
        return ()

    def _with_remarks(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["note"] = " ".join([table.attrs["note"], *self._remarks()])
        return table

    def _require_likelihood(self, what: str, cure: str = "Compute it with PyMC or ArviZ.") -> None:
        if not self._inference.has_likelihood:
            raise ValueError(
                f"{what} needs the {self._design.family.name} likelihood, and these draws are of a "
                f"PyMC model in which that was replaced. {cure} If it was not replaced, pass "
                "likelihood=True to from_idata()."
            )
