"""New responses for a model's rows: from stated parameters, from a fit, or from the priors."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, redirected, warn
from bayesmixed.design.design import Design
from bayesmixed.formula.records import covariate_columns, group_columns
from bayesmixed.priors.record import Priors
from bayesmixed.results.inference import DrawsInference, Inference, NormalInference
from bayesmixed.results.prediction.requests import Request
from bayesmixed.results.prediction.table import predict_draws
from bayesmixed.trials.response_column import ResponseColumn
from bayesmixed.trials.stated import stated_draws

_BATCH_CELLS = 2 * 10**6


def drawn_responses(
    inference: DrawsInference, design: Design, rows: pd.DataFrame, seed: int, shift: Any = 0.0
) -> Array:
    """Draws by rows. New clusters are expected here, and no cause for a warning."""
    heard: list[tuple[str, type[Warning]]] = []
    request = Request("response", "conditional", "observation", 0.95, seed)
    with redirected(lambda *warning: heard.append(warning)):
        draws = predict_draws(inference, design, rows, request, shift).to_numpy().T
    for text, kind in heard:
        if "drawn from the population" not in text:
            warn(text, kind)
    return draws


def simulated_tables(
    design: Design,
    table: pd.DataFrame,
    parameters: Any,
    priors: Callable[[], Priors],
    count: int,
    rng: np.random.Generator,
    call: str,
) -> Iterator[pd.DataFrame]:
    """Copies of the table, with a new response in each row that the design has."""
    if (design.response.weights != 1).any():
        raise ValueError(
            f"{call} draws one response a row, but these have weights. Write repeated rows out."
        )
    is_fit = isinstance(getattr(parameters, "_inference", None), Inference)
    if not (is_fit or parameters is None or isinstance(parameters, Mapping)):
        raise TypeError(
            "parameters must be a dict such as {'arm': 0.5, 'sigma': 1}, a fit, or None for the "
            f"priors, and not a {type(parameters).__name__}."
        )
    source = parameters._design if is_fit else design
    column, own = ResponseColumn(source, call), ResponseColumn(design, call)
    if column.name != own.name:
        raise ValueError(f"The fit's response is {column.name}, but the model's is {own.name}.")
    table, rows = table.drop(columns=column.name, errors="ignore"), table[design.usable]
    step = count if parameters is None else max(_BATCH_CELLS // len(design.y), 1)
    for size in np.diff([*range(0, count, step), count]).tolist():
        seed = int(rng.integers(2**62))
        if is_fit:
            draws = _of_a_fit(parameters._inference, size, rng)
            responses = drawn_responses(draws, source, _as_new_clusters(rows, source), seed)
        elif parameters is None:
            responses = _from_priors(design, priors(), size, rng)
        else:
            responses = drawn_responses(
                stated_draws(design, parameters, size, rng), design, rows, seed
            )
        for values in responses:
            yield column.filled(table, design.usable, values)


def _of_a_fit(inference: Inference, count: int, rng: np.random.Generator) -> DrawsInference:
    """A posterior's draws, or an estimate as it is."""
    if isinstance(inference, NormalInference):
        return inference.moved(np.zeros((count, len(inference.mean))))
    if not inference.has_likelihood:
        raise ValueError("These draws are of a PyMC model with another likelihood. Simulate there.")
    order = rng.permutation(len(inference.result.coefficients))
    return inference.only(np.resize(order, count))


def _as_new_clusters(rows: pd.DataFrame, fitted: Design) -> pd.DataFrame:
    """With labels that the fit does not know, so that it lends its population and no cluster."""
    structure, residuals = fitted.structure, fitted.residuals
    related = {
        name for block in structure.random_blocks for name in block.spec.covariates[0].columns
    }
    series = set(residuals.columns) - set(residuals.clock)
    names = {*group_columns(structure.formulas), *series} - set(
        covariate_columns(structure.formulas)
    )
    is_known = [
        not names & {k for f in g.spec.factors for k in f.columns} for g in structure.groups
    ]
    if related or any(is_known) or not (residuals.are_independent or names & series):
        raise ValueError(
            "The fit's clusters or series cannot be drawn afresh, since no column serves only to "
            "name them. State the parameters, or give them such a column."
        )
    fresh = {name: pd.factorize(rows[name])[0] for name in names if name in rows}
    return rows.assign(**{name: [f"`new {k}`" for k in codes] for name, codes in fresh.items()})


def _from_priors(design: Design, priors: Priors, count: int, rng: np.random.Generator) -> Array:
    from bayesmixed.pymc_model.prior_groups import sample_prior

    (drawn,) = sample_prior(design, priors, count, rng)["prior_predictive"].data_vars.values()
    return drawn.to_numpy()[0].astype(float)
