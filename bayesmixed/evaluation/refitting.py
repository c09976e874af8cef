"""ArviZ's sampling wrapper: the same model, bases and priors, sampled again without one unit."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array, FitWarning, warn
from bayesmixed.design.design import Design
from bayesmixed.design.other_rows import copies, with_weights
from bayesmixed.design.responses.transformed import scored_response
from bayesmixed.evaluation.loo import Units
from bayesmixed.interop.imports import import_quietly
from bayesmixed.likelihood.failure import explained
from bayesmixed.priors.record import Priors
from bayesmixed.results.densities.integrals import unit_densities
from bayesmixed.results.diagnostics.diagnosis import diagnose
from bayesmixed.results.idata.datasets import posterior_variables
from bayesmixed.results.inference import DrawsInference
from bayesmixed.sampling.chains.convergence import CHECKED_LEVELS
from bayesmixed.sampling.choice import choose_samplers
from bayesmixed.sampling.posterior import sample_posterior
from bayesmixed.sampling.protocol import Problem
from bayesmixed.sampling.record import Settings


class _Refit(NamedTuple):
    inference: DrawsInference
    design: Design


def sampling_wrapper(
    inference: DrawsInference, design: Design, priors: Priors, by: str | None, seed: int
) -> Any:
    units, (chains, draws) = Units.of(design, by), inference.result.shape
    if obstacle := units.obstacle_to_refits(inference, design):
        raise ValueError(obstacle)

    names, first_copies = units.names(design), np.arange(len(units.labels))
    if units.are_rows:
        first_copies = np.searchsorted(copies(design), copies(design))

    @lru_cache(maxsize=1)  # the copies of a row come in turn, and share a refit
    def without(unit: int) -> _Refit:
        settings = Settings(draws, 0, chains, False, np.random.default_rng([seed, unit]))
        kept = with_weights(design, design.response.weights - units.part(design, unit))
        refit = _sampled(kept, priors, settings)
        checked = posterior_variables(*refit, CHECKED_LEVELS)
        if not (diagnosis := diagnose(*checked, refit.inference.result)):
            warn(f"Without {by or 'row'} {names[unit]}: {diagnosis}", FitWarning)
        return refit

    # ArviZ is imported only when it is needed, and so the class is made here.
    class Wrapper(import_quietly("arviz").SamplingWrapper):  # type: ignore[misc]
        def tick(self) -> None:
            """Called after each refit."""

        def sel_observations(self, idx: Any) -> tuple[int, int]:
            """One unit, by its position, says both what is kept and what is left out."""
            return (int(np.ravel(idx)[0]),) * 2

        def sample(self, unit: int) -> _Refit:
            refit = without(int(first_copies[unit]))
            self.tick()
            return refit

        def get_inference_data(self, refit: _Refit) -> _Refit:
            return refit

        def log_likelihood__i(self, unit: int, refit: _Refit) -> Any:
            values = _densities(design, units, unit, refit).reshape(chains, draws)
            return import_quietly("xarray").DataArray(values, dims=("chain", "draw"))

    return Wrapper(None, idata_orig=units.as_idata(inference, design))


def _sampled(design: Design, priors: Priors, settings: Settings) -> _Refit:
    problem = Problem(design, priors, settings)
    with explained(design, has_priors=True):
        design, posterior = sample_posterior(problem, choose_samplers(problem))
    return _Refit(DrawsInference(design.structure, posterior), design)


def _densities(design: Design, units: Units, unit: int, refit: _Refit) -> Array:
    # The refit may have put a large map into its eigenvectors.
    if len(refit.design.structure.sparse_blocks) != len(design.structure.sparse_blocks):
        design = design.with_structure(refit.design.structure)
    if units.are_rows and not design.residuals.are_independent:
        return units.densities(refit.inference, design)[:, unit]  # given the rest of its series
    held = with_weights(design, part := units.part(design, unit))
    # Only the effects that no kept row informs may be integrated over their population.
    pairs = enumerate(zip(held.rows.codes, refit.design.rows.codes, strict=True))
    unseen = [index for index, (codes, kept) in pairs if not np.isin(codes, kept).any()]
    as_one = np.zeros(len(held.response.y), dtype=int)
    densities = unit_densities(refit.inference, held, as_one, unseen, 0)[:, 0]
    return densities + part @ scored_response(design).log_jacobian
