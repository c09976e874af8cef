"""The same model on the same rows, with other bases for some of its smooths."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesmixed.common import redirected
from bayesmixed.design.build import fit_predictor
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.formula.records import Formula, SmoothSpec, with_smooths
from bayesmixed.latent.smooth import Smooth

# A formula's text and a smooth's label. Categories that share a formula thus share its bases.
Term = tuple[str, str]


def specs_of(structure: Structure) -> dict[Term, SmoothSpec]:
    """As they were fitted, free curves included."""
    specs = {}
    for predictor in structure.predictors:
        free = [bar for group in predictor.groups for bar in group.bars if isinstance(bar, Smooth)]
        for smooth in (*predictor.smooths, *free):
            specs[predictor.formula.text, smooth.term] = smooth.spec
    return specs


def _with_specs(formula: Formula, specs: Mapping[Term, SmoothSpec]) -> Formula:
    return with_smooths(formula, lambda spec: specs.get((formula.text, spec.label), spec))


def with_bases_of(structure: Structure, formulas: Sequence[Formula]) -> tuple[Formula, ...]:
    """The formulas as they were parsed, with the structure's k and layouts as if given."""
    fitted = specs_of(structure)

    def settled(formula: Formula) -> Formula:
        def change(spec: SmoothSpec) -> SmoothSpec:
            same = fitted.get((formula.text, spec.label), spec)
            return replace(spec, options=same.options, open=(), chosen=same.chosen)

        return with_smooths(formula, change)

    return tuple(map(settled, formulas))


def rebased(design: Design, specs: Mapping[Term, SmoothSpec]) -> Design:
    """With these specs in its formulas, and in its terms where they have others."""
    structure, fitted = design.structure, specs_of(design.structure)
    stale = {term for term, spec in specs.items() if spec != fitted[term]}
    predictors = [replace(p, formula=_with_specs(p.formula, specs)) for p in structure.predictors]
    if not stale:
        if [predictor.formula for predictor in predictors] == structure.formulas:
            return design
        return replace(design, structure=structure.with_predictors(predictors))
    evaluator = design.evaluator(is_fitting=True)
    trials = np.resize(design.response.trials, len(evaluator.frame))  # or else all are 1
    for index, old in enumerate(predictors):
        known = [s for s in old.whole_smooths if (old.formula.text, s.term) not in stale]
        given = old.formula, old.parameter, design.family, evaluator, trials, structure.select
        with redirected(lambda *_: None):  # the first bases have given these warnings
            new = fit_predictor(*given, supplied={}, known=known)
        # The evaluator's frame need not have all of a factor's levels.
        groups = (a if a.spec == b.spec else b for a, b in zip(old.groups, new.groups, strict=True))
        predictors[index] = replace(new, groups=tuple(groups))
    return design.with_structure(structure.with_predictors(predictors))
