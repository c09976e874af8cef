"""Grouping factors, with their levels and effects frozen."""

from itertools import compress

import numpy as np

from bayesmixed.formula.records import GroupSpec
from bayesmixed.latent.grouping import Grouping
from bayesmixed.latent.smooth import Smooth
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.records.parametric import coding_from, coding_record
from bayesmixed.storage.records.smooths import smooth_from, smooth_record
from bayesmixed.terms.parametric import Parametric


def grouping_record(group: Grouping, smooths: tuple[Smooth, ...]) -> Plain:
    places = {smooth.label: place for place, smooth in enumerate(smooths)}
    effects = [
        {
            "label": group.effects[index],
            "variance": group.deviations[index],
            "block": group.blocks[index],
            "scaled_smooth": None if group.observed[index] else places[group.effects[index]],
            "spread": group.spreads[index],
        }
        for index in range(len(group.effects))
    ]
    return {
        "levels": group.levels,
        "covariates": [_covariates_record(bar) for bar in group.bars],
        "effects": effects,
        "transform": group.transform,
    } | ({"total_levels": group.total_levels} if group.total_levels else {})


def grouping_from(record: Record, spec: GroupSpec, smooths: tuple[Smooth, ...]) -> Grouping:
    effects = record.records("effects")
    size = len(effects)
    group = Grouping(
        spec=spec,
        levels=record.levels("levels"),
        bars=tuple(_covariates_from(saved, spec) for saved in record.records("covariates")),
        effects=tuple(effect.text("label") for effect in effects),
        deviations=tuple(effect.text("variance") for effect in effects),
        blocks=np.array([effect.whole("block", below=size) for effect in effects]),
        observed=np.array([effect.is_null("scaled_smooth") for effect in effects], dtype=bool),
        transform=record.floats("transform", (size, size)),
        spreads=np.array([effect.number("spread") for effect in effects]),
        total_levels=record.whole("total_levels", least=2) if record.has("total_levels") else None,
    )
    _check_effects(group)
    for effect in compress(effects, ~group.observed):
        smooth = smooths[effect.whole("scaled_smooth", below=len(smooths))]
        require(smooth.label == effect.text("label"), "a scaling is named after its smooth")
    return group


def _covariates_record(bar: Parametric | Smooth) -> Plain:
    if isinstance(bar, Smooth):
        return {"kind": "curve", "smooth": smooth_record(bar)}
    return {"kind": "parametric", "coding": coding_record(bar)}


def _covariates_from(record: Record, spec: GroupSpec) -> Parametric | Smooth:
    if record.choice("kind", ("parametric", "curve")) == "parametric":
        return coding_from(record.record("coding"))
    curves = {bar.curve.label: bar.curve for bar in spec.bars if bar.curve}
    return smooth_from(record.record("smooth"), curves, start=0)


def _check_effects(group: Grouping) -> None:
    covariates = []
    for bar in group.bars:
        if isinstance(bar, Smooth):
            covariates += [f"{bar.label}[{index + 1}]" for index in range(bar.basis.size)]
        else:
            covariates += [column.label for column in bar.columns]
    require(group.effects, "a grouping factor has effects")
    observed = list(compress(group.effects, group.observed))
    require(observed == covariates, "the effects are those of the covariates")
