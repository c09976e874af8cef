"""The model as a plain generative PyMC model, built from the public blocks."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.bayes import blocks
from bayesmixed.bayes.blocks import pm, pt
from bayesmixed.bayes.names import response_name, row_labels
from bayesmixed.bayes.priors import Priors
from bayesmixed.common import check_choice
from bayesmixed.design.design import Design
from bayesmixed.terms.evaluate import Evaluator


def build_pymc(design: Design, priors: Priors, spline_form: str) -> Any:
    check_choice("spline form", spline_form, ("mixed", "random_walk"))
    structure, rows, fixed = design.structure, design.rows, design.structure.fixed
    evaluator = Evaluator(design.frame[design.usable], dict(structure.learnt))
    with pm.Model(coords={"row": row_labels(design)}) as model:
        predictor = pt.as_tensor(rows.offset)
        if fixed.size:
            to_internal = np.linalg.inv(priors.combinations[: fixed.size, : fixed.size])
            columns = pd.DataFrame(rows.matrix[:, : fixed.size] @ to_internal, columns=fixed.labels)
            chosen = dict(zip(fixed.labels, priors.coefficients, strict=False))
            predictor += blocks.linear("beta_raw", columns, prior=chosen)
            model.add_coord("coefficient", fixed.labels)
            reported = pt.dot(fixed.transform @ to_internal, model["beta_raw"])
            pm.Deterministic("beta", reported, dims="coefficient")

        curves = []
        for smooth, deviation in zip(structure.smooths, priors.smooth, strict=True):
            first = structure.unpenalised[: smooth.start].sum()
            curves.append(
                blocks.spline(
                    smooth.label,
                    evaluator.numbers(*smooth.spec.covariates),
                    basis=smooth.basis,
                    form=spline_form,
                    sd=deviation,
                    trend=priors.coefficients[first] if smooth.basis.free else None,
                )
            )
            predictor += curves[-1]

        for index, group in enumerate(structure.groups):
            covariates = zip(group.effects, rows.covariates[index], group.scales, strict=True)
            predictor += blocks.random_effects(
                group.name,
                pd.Categorical.from_codes(rows.codes[index], pd.Index(group.levels, dtype=object)),
                {
                    label: values if scale < 0 else curves[scale]
                    for label, values, scale in covariates
                },
                sd=dict(zip(group.effects, priors.deviations[index], strict=True)),
                correlation=priors.correlations[index],
                correlated=group.blocks.tolist(),
                transform=group.transform if np.triu(group.transform, 1).any() else None,
            )

        names = design.family.parameters
        parameters = [blocks.scalar(*pair) for pair in zip(names, priors.family, strict=True)]
        _observe(design, pm.Normal, (predictor, *parameters))
    return model


def _observe(design: Design, distribution: Any, arguments: tuple[Any, ...]) -> None:
    name, weights = response_name(design), design.weights
    if (weights == 1).all():
        distribution(name, *arguments, observed=design.y, dims="row")
        return
    pm.CustomDist(
        name,
        *arguments,
        dist=lambda *values: distribution.dist(*values[:-1], size=values[-1]),
        logp=lambda y, *values: weights * pm.logp(distribution.dist(*values), y),
        observed=design.y,
        dims="row",
    )


def sample_prior(design: Design, priors: Priors, draws: int, rng: np.random.Generator) -> Any:
    with build_pymc(design, priors, "mixed"):
        return pm.sample_prior_predictive(draws, random_seed=rng)
