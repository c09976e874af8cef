"""Has the family the right dispersion, zeros, skewness and tails?"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayesmixed.checks import scores
from bayesmixed.checks.records import FALSE_ALARM, Evidence, Outcome, finding
from bayesmixed.checks.residuals import Residuals
from bayesmixed.families.protocol import Family
from bayesmixed.families.relatives import relative

# Smaller departures do not matter, however many rows make them sure.
_NOTABLE_VARIANCE, _NOTABLE_ZEROS, _NOTABLE_TAILS = 0.05, 0.02, 0.02
_NOTABLE_SKEW, _SKEWED_AMOUNTS = 0.3, 0.5
_MEAN_SIZE = np.sqrt(2 / np.pi)  # of a standard normal variable


def _has_counts(evidence: Evidence) -> bool:
    family, trials = evidence.design.family, evidence.design.response.trials
    return not family.is_quasi and (family.support == "count" or trials.max() > 1)


def dispersion(evidence: Evidence) -> Outcome | None:
    """The residuals' variance. A continuous family that estimates it has nothing to test."""
    design, weights = evidence.design, evidence.weights
    has_known_noise = design.family.sd_place is not None and not design.family.has_noise
    if not (_has_counts(evidence) or (has_known_noise and not design.family.modelled)):
        return None
    squares = evidence.residuals**2
    ratio = float(np.average(squares.mean(axis=0), weights=weights))
    p = scores.p_value(scores.total_score((squares - 1) / np.sqrt(2), weights))
    if p >= FALSE_ALARM or abs(ratio - 1) < _NOTABLE_VARIANCE:
        return Outcome(ratio, p)
    is_over = ratio > 1
    cure = relative(design.family, "more dispersion" if is_over else "less dispersion")
    if cure and cure.is_quasi and not design.residuals.are_independent:
        cure = None
    fault = (
        f"The response is {'over' if is_over else 'under'}-dispersed: the residuals have "
        f"{ratio:.2f} times the variance that the family allows, so the intervals are too "
        f"{'narrow' if is_over else 'wide'}."
    )
    if is_over and cure is None:
        fault += " Number the rows in a column, and give each an effect of its own: (1 | row)."
    return Outcome(ratio, p, (finding(design, "dispersion", fault, family=cure),))


def zeros(evidence: Evidence, residuals: Residuals, is_overdispersed: bool) -> Outcome | None:
    """Their number against its distribution, as a binomial one with the same two moments."""
    design, weights, chances = evidence.design, evidence.weights, residuals.zero_chances
    if chances is None or not _has_counts(evidence):
        return None
    # A censored row is a zero as often as its bounds leave likely.
    seen, expected = (residuals.uniform <= chances) @ weights, chances @ weights + 1e-12
    variance = (chances * (1 - chances)) @ weights**2 + 1e-12
    repeats = weights @ weights / weights.sum()
    fraction = (1 - variance / expected / repeats).clip(1e-6, 1 - 1e-6)
    trials = expected / fraction / repeats
    hits = np.minimum(seen / repeats, trials)
    deviance = special.rel_entr(hits, trials * fraction)
    deviance += special.rel_entr(trials - hits, trials * (1 - fraction))
    p = scores.p_value(np.sign(seen - expected) * np.sqrt(2 * deviance.clip(0)))
    seen, expected = seen.mean(), expected.mean()
    ratio = float(seen / expected)
    if p >= FALSE_ALARM or abs(seen - expected) < max(_NOTABLE_ZEROS * expected, 1):
        return Outcome(ratio, p)
    family = design.family
    wider = relative(family, "more dispersion") if is_overdispersed else None
    cure = relative(wider or family, "more zeros" if ratio > 1 else "fewer zeros") or wider
    if cure is None and ratio > 1:
        cure = relative(family, "more dispersion")
    fault = (
        f"The data have {'more' if ratio > 1 else 'fewer'} zeros than the model expects: "
        f"{seen:.0f} against {expected:.0f}."
    )
    if cure is None and family.support == "count":
        fault += " A hurdle family, with a formula for hu, fits them apart from the other counts."
    elif cure is None:
        fault += " No family here changes the zeros alone, so look for a term that the mean lacks."
    simpler = relative(family, "more zeros") if wider and ratio > 1 else None
    if simpler:
        fault += f" They may be all that is over-dispersed, and then {simpler.name} is enough."
    return Outcome(ratio, p, (finding(design, "zeros", fault, family=cure),))


def skewness(evidence: Evidence) -> Outcome | None:
    """The squares above the mean against those below it, which outliers sway less than cubes."""
    design, weights, family = evidence.design, evidence.weights, evidence.design.family
    if not family.is_continuous or family.is_hazard:
        return None
    values = scores.standardised(evidence.residuals, weights)
    sizes = np.abs(values)
    # Less what the centring has taken. Their sd keeps heavy tails from passing for skew.
    terms = values * (sizes - 2 * np.average(sizes, axis=1, weights=weights)[:, None])
    p = scores.p_value(terms @ weights / np.sqrt(terms**2 @ weights**2 + 1e-300))
    skew = float(np.average((values**3).mean(axis=0), weights=weights))
    if p >= FALSE_ALARM or abs(skew) < _NOTABLE_SKEW:
        return Outcome(skew, p)
    fault = (
        f"The residuals are skewed to the {'right' if skew > 0 else 'left'}, with a skewness of "
        f"{skew:.2f}. So intervals for new observations lie too {'low' if skew > 0 else 'high'}."
    )
    cure = _skewed_family(evidence, "a longer right tail" if skew > 0 else "a shorter right tail")
    if cure is None:
        fault += " Look for a term that the mean lacks, or transform the response."
    return Outcome(skew, p, (finding(design, "skewness", fault, family=cure),))


def _skewed_family(evidence: Evidence, need: str) -> Family | None:
    """Such families take positive amounts, on the scale of their logarithm."""
    design, family = evidence.design, evidence.design.family
    cure, formula = relative(family, need), design.structure.formula
    if cure is None or formula.response.calls("se") or not design.residuals.are_independent:
        return None
    cure = replace(cure, link=cure.links[0])
    if design.y.min() <= 0 and not cure.has_atom:
        return None
    if formula.offsets and family.mean_link != cure.mean_link:
        return None
    return cure if cure.takes_precision or design.structure.precision is None else None


def tails(evidence: Evidence) -> Outcome | None:
    """Geary's ratio: outliers raise the residuals' sd more than their mean size."""
    design, weights = evidence.design, evidence.weights
    if (cure := relative(design.family, "heavier tails")) is None:
        return None
    sizes = np.abs(scores.standardised(evidence.residuals, weights))
    score = scores.total_score((_MEAN_SIZE - sizes) / np.sqrt(1 - 3 / np.pi), weights)
    ratio = float(_MEAN_SIZE / np.average(sizes.mean(axis=0), weights=weights))
    p = scores.p_value(score) if ratio > 1 else 1.0
    if p >= FALSE_ALARM or ratio - 1 < _NOTABLE_TAILS:
        return Outcome(ratio, p)
    fault = "The residuals have heavier tails than normal ones, so a few rows may sway the fit."
    fault += advice_on_skew(evidence)
    return Outcome(ratio, p, (finding(design, "tails", fault, family=cure),))


def advice_on_skew(evidence: Evidence) -> str:
    """Skewed amounts fail the tests of spread and of tails, whose cures then bias their mean."""
    design, weights = evidence.design, evidence.weights
    family = design.family
    is_plain = family.support == "real" and family.mean_link == "identity"
    if not is_plain or family.is_censored or design.y.min() < 0:
        return ""
    both = scores.standardised(np.array([design.y[evidence.rows], evidence.residuals[0]]), weights)
    if np.average(both**3, axis=1, weights=weights).min() < _SKEWED_AMOUNTS:
        return ""
    hurdle = "hurdle_" * bool(design.y.min() == 0)
    return (
        f" But the response is skewed and never negative, so the family {hurdle}gamma or "
        f"{hurdle}lognormal may suit it better. With this one, a cure can pull the mean down."
    )
