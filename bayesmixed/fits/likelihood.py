"""Fits by REML, ML and PQL."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmixed.common import check_count, entropy
from bayesmixed.design.design import Design
from bayesmixed.fits.base import Fit
from bayesmixed.likelihood.record import Estimate, IntegrationError
from bayesmixed.likelihood.variance_tests import Outcome, variance_tests
from bayesmixed.results.inference import NormalInference
from bayesmixed.results.runaway import runaway_parameters


class LikelihoodFit(Fit):
    """A fit by restricted or full maximum likelihood."""

    def __init__(self, design: Design, estimate: Estimate, seconds: float) -> None:
        super().__init__(design, NormalInference(design.structure, estimate), seconds)
        self._estimate = estimate

    @property
    def loglik(self) -> float:
        """The maximised (restricted) log-likelihood, with lme4's constants; NaN for PQL.

        With very large crossed factors it is an estimate, whose standard error `summary` shows.
        """
        return self._estimate.loglik

    @property
    def integration_error(self) -> IntegrationError | None:
        """How far the exact maximum may lie, if ``ml()`` integrated by a rule, and else None.

        Its ``loglik`` is in the log-likelihood, and its ``estimates`` in standard errors. Both are
        cautious estimates, from a finer rule or from other random points, and no strict bounds.
        """
        return self._estimate.integration_error

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum."""
        return self._estimate.converged

    @property
    def boundary(self) -> tuple[str, ...]:
        """The grouping factors with a variance of zero or a correlation of ±1."""
        return self._estimate.boundary

    def test(self, draws: int = 10_000, seed: int | None = None) -> pd.DataFrame:
        """Is each smooth nonlinear, and there at all? Restricted likelihood-ratio tests.

        "Nonlinear" means beyond the polynomial that the penalty leaves free. Grouping factors with
        one effect and up to 3000 levels are tested too.

        Parameters
        ----------
        draws : int
            The size of the simulated null distribution.
        seed : int, optional
            Without one, repeated calls still agree.

        Returns
        -------
        DataFrame
            By term and question: ``statistic``, ``p_value``, and whether the null distribution
            is ``exact``. It is approximate where the model has other variances.
        """
        check_count("draws", draws, 1)
        if (
            self._estimate.method not in ("REML", "REML (stochastic)")
            or self._structure.select
            or not self._design.family.is_linear
        ):
            raise ValueError(
                "test() needs the reml() fit of a Gaussian model with one formula, and without "
                "cluster scaling, ar(), ou(), se() or select=True. For other models, use "
                "effect_sizes() of the posterior."
            )
        rng = np.random.default_rng(entropy(seed))
        outcomes = variance_tests(
            self._design.with_dense_fields("test()"), self._estimate.variances, draws, rng
        )
        index = pd.MultiIndex.from_tuples(list(outcomes), names=["term", "question"])
        return pd.DataFrame(list(outcomes.values()), index, Outcome._fields)

    def _p_values(self, statistics: pd.Series) -> Any:
        """Wald's, from the normal distribution, as the intervals are."""
        return 2 * special.ndtr(-statistics.abs())

    def _contents(self) -> dict[str, Any]:
        return {"estimate": self._estimate}

    def _description(self) -> tuple[str, dict[str, str]]:
        facts = {} if np.isnan(self.loglik) else {"Log-likelihood": f"{self.loglik:.2f}"}
        if facts and self._estimate.loglik_error:
            facts["Log-likelihood"] += f" ± {self._estimate.loglik_error:.2g}, from random probes"
        if error := self.integration_error:
            facts["Integration"] = (
                f"within about {error.loglik:.2g} of the log-likelihood, and {error.estimates:.2g} "
                "standard errors of the estimates"
            )
        return f"{self._estimate.method} fit", facts

    def _fitter_problems(self) -> tuple[str, ...]:
        return *self._estimate.problems, *runaway_parameters(self._design, self._estimate)
