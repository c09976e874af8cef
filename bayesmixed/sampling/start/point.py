"""Where the samplers start: the likelihood fit, moved off the boundary."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmixed.algebra.factor import Factor
from bayesmixed.common import Array
from bayesmixed.design.build import MAX_DENSE
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.expansion.objective import ExpandedLikelihood
from bayesmixed.likelihood.expansion.peak import peak_of, search_of
from bayesmixed.likelihood.failure import explained, is_degenerate, require_noise
from bayesmixed.likelihood.objectives.initial import off_plateaus
from bayesmixed.likelihood.objectives.protocol import (
    Objective,
    WithPopulationParameters,
    dense_factor,
)
from bayesmixed.likelihood.populations import FITTERS
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import maximise
from bayesmixed.likelihood.search.pilot import with_pilot
from bayesmixed.populations.normal import NORMAL, Population
from bayesmixed.priors.record import Priors
from bayesmixed.pymc_model.approximation import GaussianApproximation
from bayesmixed.sampling.chains.stretch import Density
from bayesmixed.sampling.kernels.hyper import (
    Hyper,
    Unpacked,
    make_hyper,
    pack,
    theta_at,
    with_prior,
)
from bayesmixed.threads import blas_threads

_MAX_LEVELS = 1500
# From so many rows on, checking the likelihood's peak costs more than a start is worth.
_MANY_ROWS = 50_000
NEGLIGIBLE = 7.0  # a fall in the log posterior, from its mode
_SMALLEST_NOISE = 1e-4  # as a multiple of the response's spread, where its mode is sought


class Start(NamedTuple):
    objective: Objective
    hyper: Hyper
    position: Array
    units: Array  # for each sd in θ, the size that the data could just detect; else zero
    select: bool  # terms may be in or out
    population: Population
    rivals: tuple[Theta, ...] = ()  # the likelihood's other peaks
    noise_may_vanish: bool = False  # σ is then a variance component like any other, with a unit


def is_crowded(design: Design) -> bool:
    """Whether selection has so many candidates that REML would start it from an overfit."""
    structure = design.structure
    if not structure.select or not design.population.is_normal:
        return False
    linear = structure.fixed.size + sum(smooth.basis.free for smooth in structure.smooths)
    return 4 * linear > design.count


def for_starting(design: Design, priors: Priors, dense_for: str | None) -> Design:
    """With a pilot fit, and with dense equations if `dense_for` names what needs them."""
    if dense_for is None:
        design = replace(design, equations="rough")
    else:
        design = replace(design.with_diagonal_blocks(dense_for), equations="dense")
    if is_crowded(design):
        return design
    return with_pilot(design, priors.as_normal(design.structure.unpenalised))


def find_start(
    design: Design,
    priors: Priors,
    theta: Theta | None,
    progress: bool = False,
    seeks_rivals: bool = True,
) -> Start:
    """Start at the given variances, or at REML's.

    This REML keeps the coefficients' priors, so it exists even where the flat-prior one does not.
    """
    structure, prior = design.structure, priors.as_normal(design.structure.unpenalised)
    objective, theta, population = FITTERS[design.population].open(design, prior, theta)
    rivals: tuple[Theta, ...] = ()
    is_settled = theta is not None and (is_crowded(design) or not seeks_rivals)
    if not (population.is_discrete or is_settled):
        try:
            theta, rivals = _peaks(objective, theta, progress)
        except np.linalg.LinAlgError:
            if is_degenerate(design):
                raise
            # Laplace's approximation can have singularities that the posterior does not have.
            coordinates, objective = Coordinates(design), objective.afresh()
            theta = coordinates.theta(coordinates.start())
    assert theta is not None
    if len(objective.design.parameters) < len(theta.family):
        objective = WithPopulationParameters(objective)
    require_noise(design, theta.family)
    hyper = make_hyper(structure, priors)
    start = _start_at(design, objective, hyper, theta, population)._replace(rivals=rivals)
    if design.is_linear_gaussian and population.is_normal and structure.size >= design.count:
        start = _with_vanishing_noise(design, start)
    return _for_selection(start)


def start_at_peak(design: Design, priors: Priors, theta: Theta | None) -> Start | None:
    """For many rows, with their expansion as the likelihood; None if it has no peak."""
    try:
        peak, prior = peak_of(design), priors.as_normal(design.structure.unpenalised)
        objective = ExpandedLikelihood(design, peak.expansion, prior)
        search = search_of(objective, peak.theta if theta is None else theta)
    except np.linalg.LinAlgError:
        return None
    require_noise(design, search.theta.family)
    start = _start_at(design, objective, make_hyper(design.structure, priors), search.theta, NORMAL)
    return _for_selection(start._replace(rivals=search.lower_peaks))


def _for_selection(start: Start) -> Start:
    """Most terms are then far below what the data could detect, where only the prior is curved."""
    if not start.select:
        return start
    return start._replace(position=_summit(start, start.position - 16, start.position + 5)[0])


def _start_at(
    design: Design, objective: Objective, hyper: Hyper, theta: Theta, population: Population
) -> Start:
    structure, coordinates = design.structure, Coordinates(design)
    units = np.exp(pack(structure, hyper, _detectable(coordinates, theta.family)))
    units[len(hyper.priors) :] = 0
    units[: hyper.family_count] = [-initial.detectable for initial in design.starting_values]
    position = position_of(coordinates, hyper, theta)
    is_dense = design.equations == "dense" or isinstance(objective, ExpandedLikelihood)
    if len(structure.groups) > 1 and is_dense:
        _widen_units(units, hyper, dense_factor(objective.mode(theta_at(position, hyper))))
    return Start(objective, hyper, position, units, structure.select, population)


def _summit(
    start: Start, lower: Array, upper: Array, tolerance: float | None = None
) -> tuple[Array, float]:
    """The position of the highest marginal posterior within these limits, and its logarithm."""
    density = marginal_density(start)
    result = optimize.minimize(
        lambda position: tuple(-part for part in density(position)),
        start.position.clip(lower, upper),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower, upper),
        options={"maxiter": 200} | ({"gtol": tolerance} if tolerance else {}),
    )
    return result.x, -result.fun


def _with_vanishing_noise(design: Design, start: Start) -> Start:
    """With a coefficient for each row, as in a map with one row a region, the terms can take all
    the noise for their own. The likelihood then stays level as σ goes to zero, where REML may
    even end. If that tail has mass, start at the mode of log σ, which is where the tail begins."""
    is_sigma = np.arange(len(start.position)) == 0
    lower, upper = start.position - 10, start.position + 10
    upper[0] = np.log(10 * design.spread * design.sample.precision**0.5)
    lower[0] = upper[0] + np.log(_SMALLEST_NOISE / 10)
    mode, height = _summit(start, lower, upper, 0.05)
    start_at_mode, quarter = start._replace(position=mode), mode[0] - np.log(4)
    below, above = (np.where(is_sigma, quarter, limit) for limit in (lower, upper))
    if mode[0] <= lower[0] or _summit(start_at_mode, below, above, 0.05)[1] < height - NEGLIGIBLE:
        return start
    theta = theta_at(mode, start.hyper)
    moved = _start_at(design, start.objective, start.hyper, theta, start.population)
    moved.units[0] = theta.family[0] / 2
    return moved._replace(rivals=start.rivals, noise_may_vanish=True)


def _peaks(
    objective: Objective, given: Theta | None, progress: bool
) -> tuple[Theta, tuple[Theta, ...]]:
    """The given variances or else the likelihood's highest peak, and its other peaks."""
    design = objective.design
    if given is None:
        search = maximise(objective, progress, rough=design.row_count >= _MANY_ROWS)
        require_noise(design, search.theta.family, search.minimum.converged)
        return search.theta, search.lower_peaks
    # Further parameters belong to the distribution of the effects, and stay as they are.
    of_family, others = np.split(given.family, [len(design.parameters)])
    search = maximise(objective.afresh(), progress, given.replace(family=of_family))
    peaks = (search.theta, *search.lower_peaks)
    return given, tuple(peak.replace(family=np.append(peak.family, others)) for peak in peaks)


def position_of(coordinates: Coordinates, hyper: Hyper, theta: Theta) -> Array:
    """θ for these variances, once they are moved off the boundary."""
    design, smallest = coordinates.design, _detectable(coordinates, theta.family)
    return pack(design.structure, hyper, _floored(design, theta, smallest))


def visible_sizes(start: Start, position: Array) -> Array:
    """log(1 + sd/unit): the scale on which sds that the data cannot detect are all
    alike. It is zero for θ's other entries."""
    units = start.units
    return np.logaddexp(0, position - np.log(np.where(units > 0, units, 1))) * (units > 0)


def marginal_density(start: Start) -> Density:
    """The marginal log posterior of θ up to a constant: exact, or by Laplace, as the objective."""

    def density(position: Array) -> tuple[float, Array]:
        theta = theta_at(position, start.hyper)
        try:
            with np.errstate(all="ignore"):
                value, gradient = start.objective(theta)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(position))
        rising = Unpacked.of(gradient.map(np.negative))
        prior, slopes = with_prior(position, start.hyper, Unpacked.of(theta), rising)
        return prior - value, slopes

    return density


def _detectable(coordinates: Coordinates, family: Array) -> Theta:
    """The sds that the data could just tell from zero."""
    (smooth_units, units), roots = coordinates.units_at(family), np.zeros(coordinates.shape)
    for index, group in enumerate(coordinates.design.structure.groups):
        roots[index] = np.diag(units[index] * group.level_count**-0.25)
    return Theta.joined(family, smooth_units / 2, roots)


def _widen_units(units: Array, hyper: Hyper, factor: Factor) -> None:
    """The effects of a smaller factor must stand out from the other factors' too."""
    structure = factor.structure
    for index in structure.order[:-1]:
        (size, levels), span = structure.groups[index].shape, structure.spans[index]
        if size == 1 and levels <= _MAX_LEVELS:
            information = np.linalg.inv(factor.inverse[span, span]) - np.eye(levels)
            detectable = abs(factor.root.roots[index, 0, 0]) / np.linalg.norm(information) ** 0.5
            place = hyper.places[index, 0, 0]
            units[place] = np.clip(detectable, units[place], 100 * units[place])


def _floored(design: Design, theta: Theta, smallest: Theta) -> Theta:
    """Raise sds to the smallest, and keep all else off its limits."""
    family = off_plateaus(design, theta.family)
    roots = np.zeros(theta.roots.shape)
    for index in range(len(roots)):
        root = design.structure.root_of(theta.roots, index)
        variances, floor = np.sum(root**2, axis=1), smallest.roots[index].diagonal()[: len(root)]
        covariance = 0.97 * root @ root.T + np.diag(
            np.maximum(0.03 * variances, floor**2 - variances)
        )
        roots[index, : len(root), : len(root)] = np.linalg.cholesky(covariance)
    smooth = design.structure.with_held(np.maximum(theta.penalty, smallest.penalty))
    return Theta.joined(family, smooth, roots)


def transfer_theta(source: Design, theta: Theta, target: Design) -> Theta:
    """Another fit's variances, for a design that may centre its effects differently."""

    def terms_of(design: Design) -> tuple[object, ...]:
        groups = [(g.name, g.effects, g.pairs) for g in design.structure.groups]
        return design.family, [smooth.label for smooth in design.structure.smooths], groups

    if terms_of(source) != terms_of(target):
        raise ValueError(
            f"start is a fit of {source.structure.text!r}, whose family, smooths or random "
            "effects differ from this model's. Pass a fit of the same model."
        )
    roots = theta.roots.copy()
    for index, (old, new) in enumerate(
        zip(source.structure.groups, target.structure.groups, strict=True)
    ):
        root = target.structure.root_of(roots, index)
        root[:] = np.linalg.solve(new.transform, old.transform @ root)
    # A variance that the other fit lacks starts as small as the data could detect.
    known = dict(
        zip((entry.key for entry in source.structure.hyperparameters), theta.penalty, strict=True)
    )
    smooth = np.array([known.get(entry.key, 0.0) for entry in target.structure.hyperparameters])
    return Theta.joined(theta.family, smooth, roots)


def approximation_at(design: Design, priors: Priors, theta: Theta) -> GaussianApproximation:
    if (size := design.structure.uneliminated_size) > MAX_DENSE:
        raise ValueError(
            f"start= needs the covariance of all coefficients but the largest grouping factor's, "
            f"and these are {size}, above the limit of {MAX_DENSE}. Leave start= out."
        )
    with blas_threads(size), explained(design, has_priors=True):
        design = for_starting(design, priors, "start=")
        # Mass points have no variances to start from, and are fitted again.
        given = None if design.population.is_discrete else theta
        start = find_start(design, priors, given, seeks_rivals=False)
        hyper, theta = start.hyper, theta_at(start.position, start.hyper)
        mode = start.objective.mode(theta).unconstrained
        covariance = dense_factor(mode).covariance
    family, smooth, _ = np.split(start.units, np.cumsum([hyper.family_count, hyper.smooth_count]))
    units = Theta.joined(family, smooth, start.units[hyper.places] * np.eye(hyper.places.shape[1]))
    return GaussianApproximation(
        design,
        theta,
        units,
        mode.coefficients,
        covariance,
        mode.weights,
        mode.working,
        start.population,
    )
