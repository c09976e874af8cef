"""A hazard's likelihood at a cost of the observations plus the intervals, and not their product.

The columns that change with time mostly do so alike for many observations: all of them, or each
stratum's. Those share a *profile* b, and with a for the other columns' part,

    ℓ = Σᵢ dᵢ·(aᵢ + b at its end) − exp(aᵢ)·∫ exp(b) dt,

where one running sum gives all of a profile's integrals. So the sampler's rows are the observations
and then the profiles' intervals. A grouped event adds a term of its own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array, distinct_rows
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.design.responses.time_terms import in_intervals
from bayesmixed.design.rows import Rows, encode
from bayesmixed.families.cox import grouped_event
from bayesmixed.families.records import Outcomes
from bayesmixed.likelihood.objectives.protocol import Mode
from bayesmixed.numerics.elementary import exp
from bayesmixed.numerics.products import dot
from bayesmixed.sampling.shaped.records import RISK_SETS, RiskSets


class Profiles(NamedTuple):
    rows: Rows
    of_observations: Array


def find_profiles(design: Design) -> Profiles | None:
    """None unless the model is a hazard that has few."""
    structure, family, rows = design.structure, design.family, design.rows
    if not family.is_hazard or structure.sparse_blocks:
        return None
    frame, count = design.frame[design.usable], family.intervals

    def at(observations: Array, intervals: Array) -> Rows:
        taken = frame.iloc[observations]
        taken = in_intervals(taken, intervals, structure.formula, family, structure.learnt)
        return encode(structure, taken, [0])[0]

    everyone = np.arange(len(frame))
    early, late = (np.asarray(at(everyone, 0 * everyone + k).matrix) for k in (0, count - 1))
    changes = ~np.isclose(early, late, 0, 1e-10).all(axis=0)
    ends = np.hstack([early[:, changes], late[:, changes]]).round(10) + 0.0
    members, profiles = distinct_rows(ends)
    if len(members) * count > len(design.y) / 3:
        return None
    by_interval = at(np.repeat(members, count), np.tile(np.arange(count), len(members))).matrix
    matrix = np.vstack([early * ~changes, np.asarray(by_interval) * changes])

    # The two ends only suggested the profiles. All rows must bear them out.
    cells = len(frame) + profiles[design.source] * count + family.design_rows(design.response).stage
    probe = np.random.default_rng(0).standard_normal(structure.width)
    first, parts = rows.take(design.leading), matrix @ probe
    pairs = [(parts[design.source] + parts[cells], rows.matrix @ probe)]
    pairs += [(first.offset[design.source], rows.offset)]
    pairs += [
        (covariate[:, design.source], whole)
        for covariate, whole in zip(first.covariates, rows.covariates, strict=True)
    ]
    covariates_change = any(changes[span].any() for span in structure.predictor_map.input_spans)
    if covariates_change or not all(np.allclose(*pair, 1e-9, 1e-9) for pair in pairs):
        return None
    added = 0, len(matrix) - len(frame)
    codes = tuple(np.pad(codes, added) for codes in first.codes)
    covariates = tuple(np.pad(covariate, ((0, 0), added)) for covariate in first.covariates)
    return Profiles(
        Rows(np.pad(first.offset, added), matrix, codes, covariates, rows.unseen), profiles
    )


def by_risk_sets(design: Design, mode: Mode) -> tuple[Design, Mode, RiskSets]:
    """The design and its working model in those rows, if it has profiles."""
    if (profiles := find_profiles(design)) is None:
        return design, mode, RiskSets()
    family, response, size = design.family, design.response, len(profiles.rows.offset)
    count, starts = len(response.y), np.array(family.timeline.starts)
    spells, lengths = family.timeline.spells(response), family.timeline.lengths
    ends = slice(count + len(response.entry))
    times = np.r_[spells.exit, spells.entry][ends]
    intervals = np.r_[spells.last, spells.first][ends]
    observations = np.arange(len(times)) % count
    cells = profiles.of_observations[observations] * len(starts) + intervals
    events = response.weights * np.isnan(response.lower)
    sets = RiskSets(
        RISK_SETS.address_of(_log_likelihood),
        np.append(events, np.bincount(cells[:count], events, size - count)),
        np.r_[lengths[:-1], 0],
        observations,
        np.append(response.weights, -response.weights)[: len(times)],
        cells,
        (times - starts[intervals]).clip(0, lengths[intervals]),
        spells.width if spells.width.any() else np.empty(0),
        count,
    )
    # An observation's effects are shaped as if its profile stayed at the mode.
    weights = np.bincount(design.source, mode.weights, size)
    at_intervals = profiles.rows.matrix[count:] @ mode.coefficients[: design.structure.width]
    stages = family.design_rows(response).stage
    moved = (
        mode.working - at_intervals[profiles.of_observations[design.source] * len(starts) + stages]
    )
    working = np.bincount(design.source, mode.weights * moved, size) / weights.clip(1e-300)
    ones = np.ones(size)
    few = replace(design, rows=profiles.rows, outcomes=Outcomes(ones, ones, ones), weights=ones)
    return few, mode._replace(weights=weights, working=working), sets


@kernel
def _log_likelihood(model: RiskSets, predictor: Array, score: Array) -> float:
    first, lengths, rates = model.first, model.lengths, np.empty(len(predictor))
    for entry in range(len(predictor)):
        rates[entry], score[entry] = exp(predictor[entry]), model.events[entry]
    hazards, total = rates[first:], dot(model.events, predictor)
    before, leaving = np.zeros(len(hazards)), np.zeros(len(hazards))
    for cell in range(len(hazards)):
        interval = cell % len(lengths)
        if interval:
            before[cell] = before[cell - 1] + hazards[cell - 1] * lengths[interval - 1]
    for index in range(len(model.cells)):
        cell, rows_of_profile = model.cells[index], model.observations[index]
        risk = model.weights[index] * rates[rows_of_profile]
        within = risk * hazards[cell] * model.spent[index]
        expected = risk * before[cell] + within
        total -= expected
        score[rows_of_profile] -= expected
        score[first + cell] -= within
        leaving[cell] += risk
    for rows_of_profile in range(len(model.widths)):
        if model.widths[rows_of_profile] > 0:
            cell = model.cells[rows_of_profile]
            added, slope = grouped_event(
                model.widths[rows_of_profile] * rates[rows_of_profile] * hazards[cell]
            )
            total += model.events[rows_of_profile] * added
            score[rows_of_profile] += model.events[rows_of_profile] * (slope - 1)
            score[first + cell] += model.events[rows_of_profile] * (slope - 1)
    for cell in range(len(hazards) - 1, -1, -1):
        interval = cell % len(lengths)
        if interval:
            leaving[cell - 1] += leaving[cell]
            score[first + cell - 1] -= leaving[cell] * hazards[cell - 1] * lengths[interval - 1]
    return total
