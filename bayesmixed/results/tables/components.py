"""Tables of a fit's terms: family parameters, variance components and degrees of freedom."""

import numpy as np
import pandas as pd

from bayesmixed.common import Array, warn
from bayesmixed.design.design import Design
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.design.responses.thresholds import threshold_maps
from bayesmixed.design.structure import Structure
from bayesmixed.formula.response import measured
from bayesmixed.interop.names import entry_labels, pair_labels
from bayesmixed.latent.smooth import Smooth
from bayesmixed.results.inference import Inference, sds_and_correlations
from bayesmixed.results.tables.estimates import draws_table
from bayesmixed.results.tables.evidence_columns import Limits
from bayesmixed.sampling.record import Extension

_MOST_ENTRIES = 12
_AT_ZERO = 30  # the error of a latent process's log sd, where the search for it has run to zero


def coefficient_table(
    inference: Inference, predictor: int, level: float, limits: Limits | None = None
) -> pd.DataFrame:
    structure = inference.structure
    fixed, span = structure.predictors[predictor].fixed, structure.fixed_spans[predictor]
    table = inference.linear(fixed.transform, span, level).frame(fixed.labels)
    return table.assign(**inference.evidence(fixed.transform, span, limits))[~fixed.thresholds]


def all_coefficients(
    inference: Inference, level: float, limits: Limits | None = None
) -> pd.DataFrame:
    """Those of every predictor, with its prefix."""
    tables = [
        coefficient_table(inference, index, level, limits).add_prefix(
            predictor.prefix, axis="index"
        )
        for index, predictor in enumerate(inference.structure.predictors)
    ]
    return pd.concat([table for table in tables if len(table)] or tables[:1])


def check_ratios(design: Design) -> None:
    """Warn if the mean's coefficients are not known to be the logarithms of ratios."""
    family, response = design.family, measured(design.structure.formula.response)
    is_logarithm = response.calls("log1p", "qlogis") or (
        response.calls("log") and len(response.arguments) == 1
    )
    # An effect size with a standard error is often a log ratio already.
    is_logarithm |= design.structure.formula.response.calls("se")
    if not (is_logarithm or family.is_nominal or family.mean_scale in ("log", "logit", "cloglog")):
        warn(
            f"Under the {family.link} link, the exponential of a coefficient is no ratio, unless "
            "the response is a logarithm. For ratios of predictions, use comparisons(kind='ratio')."
        )


def family_table(inference: Inference, design: Design, level: float) -> pd.DataFrame:
    family, residuals, count = design.family, design.residuals, len(design.parameters)
    table = inference.family(design.parameters, level).frame(design.parameter_names)
    if design.banded_blocks and table.se.iloc[-1] > _AT_ZERO * table.estimate.iloc[-1]:
        table.iloc[-1] = 0, np.nan, np.nan, np.nan
    tables = [table.loc[[parameter.is_shown for parameter in design.parameters]]]
    if family.is_ordinal:
        thresholds = inference.thresholds(*threshold_maps(design.structure, family, count), level)
        tables = [thresholds.frame(family.threshold_labels), tables[0][len(family.constants) :]]
    if labels := list(residuals.derived(np.ones(count))):
        derived = inference.of_family(
            lambda values: np.array([*residuals.derived(values).values()]),
            level,
            residuals.derives_correlations,
        )
        tables.append(derived.frame(labels))
    return pd.concat([part for part in tables if len(part)] or tables)


def block_covariance(inference: Inference, blocks: list[Smooth]) -> pd.DataFrame:
    """Of one factor's random effects in the matrix, which are independent."""
    taus = [inference.structure.tau_of(block, inference.theta) for block in blocks]
    effects = [block.effect for block in blocks]
    return pd.DataFrame(np.diag([np.mean(tau**2) for tau in taus]), effects, effects)


def block_effects(inference: Inference, blocks: list[Smooth], level: float) -> pd.DataFrame:
    """Their values by level."""
    tables = {
        block.effect: inference.linear(
            block.basis.columns(block.grid()[0]), block.span, level
        ).frame(block.levels)
        for block in blocks
    }
    labels = pd.MultiIndex.from_product([blocks[0].levels, tables], names=["level", "effect"])
    return pd.concat(tables).swaplevel().reindex(labels)


def has_variance_table(structure: Structure) -> bool:
    return structure.has_random_effects or not structure.are_sds.all()


def variance_labels(term: RandomTerm) -> list[str]:
    """Of its standard deviations, and then of its correlations."""
    group = term.grouping
    labels = [f"sd({group.sds[leader]}|{group.name})" for leader in group.leaders]
    labels += [f"cor({pair}|{group.name})" for pair in pair_labels(group.sds, group.pairs)]
    return [term.prefix + label for label in labels]


def variance_table(inference: Inference, level: float) -> pd.DataFrame:
    """The standard deviations and correlations of all random effects, and any blocks' shapes."""
    structure, frames = inference.structure, []
    for term in structure.random_terms:
        sds, correlations = sds_and_correlations(inference.theta.roots, term)
        values = np.concatenate([sds[..., term.grouping.leaders], correlations], axis=-1)
        frames.append(inference.of_variances(values, level).frame(variance_labels(term)))
    for block in structure.random_blocks:
        prefix = structure.predictors[structure.owner_of(block)].prefix
        tau = inference.of_variances(structure.tau_of(block, inference.theta)[..., None], level)
        frames.append(tau.frame([f"{prefix}sd({block.effect}|{block.factor})"]))
    for index, entry in enumerate(structure.hyperparameters):
        if not entry.is_sd:
            values = inference.theta.penalty[..., [index]]
            frames.append(inference.of_variances(values, level).frame([entry.key]))
    return pd.concat(frames).dropna(axis="columns", how="all")


def freedom_by_term(structure: Structure, freedom: Array) -> pd.Series:
    totals: dict[str, float] = {}
    for column, value in zip(structure.fixed.parametric.columns, freedom, strict=False):
        totals[column.term] = totals.get(column.term, 0) + value
    totals |= {label: freedom[columns].sum() for label, columns in structure.term_columns.items()}
    for term, value in zip(structure.random_terms, freedom[structure.width :], strict=True):
        totals[term.prefix + term.grouping.label] = value
    return pd.Series(totals, name="edf", dtype=float).clip(lower=0)


def extension_table(extension: Extension, level: float) -> pd.DataFrame:
    """The user's own variables, but for those that would fill the page."""
    frames = []
    for name, (dims, values) in extension.variables.items():
        if 0 < values[0].size <= _MOST_ENTRIES:
            labels = entry_labels(name, [extension.labels[dim] for dim in dims])
            frames.append(
                draws_table(values.reshape(len(values), -1).astype(float), level).frame(labels)
            )
    return pd.concat(frames) if frames else pd.DataFrame()
