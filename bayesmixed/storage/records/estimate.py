"""An estimate, and the parts that a posterior shares with it.

Their numbers need not be finite: a fit that went wrong opens as it was, warnings and all.
"""

import numpy as np

from bayesmixed.algebra.choice import AnyCovariance
from bayesmixed.algebra.sparse.covariance import SparseCovariance
from bayesmixed.algebra.sparse.pattern import sparse_terms
from bayesmixed.algebra.uncertainty import Covariance
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.record import CovarianceSlopes, Estimate, IntegrationError
from bayesmixed.populations.mass_points import MassPoints
from bayesmixed.populations.normal import NORMAL, Population
from bayesmixed.populations.student import StudentClusters
from bayesmixed.storage.plain import Plain, Record, Shape, require
from bayesmixed.storage.records.smooths import triangle_from, triangle_record
from bayesmixed.storage.schema import Cases, Schema

_KINDS = {"normal": Population, "student": StudentClusters, "mass_points": MassPoints}
_CASES = Cases({kind: Schema(cls, finite=False) for kind, cls in _KINDS.items()})
population_record = _CASES.write


def estimate_record(estimate: Estimate) -> Plain:
    error, slopes = estimate.integration_error, estimate.covariance_slopes
    optional = {
        "integration_error": None if error is None else np.array(error),
        "is_robust": estimate.is_robust or None,
        "remarks": estimate.remarks or None,
        "doubts": estimate.doubts or None,
        "covariance_slopes": None if slopes is None else _slopes_record(slopes),
    }
    return {
        "method": estimate.method,
        "coefficients": estimate.coefficients,
        "covariance": covariance_record(estimate.covariance),
        "parameters": parameters_record(estimate.theta),
        "family_covariance": estimate.family_covariance,
        "family_cross_covariance": estimate.family_cross,
        "population": population_record(estimate.population),
        "degrees_of_freedom": estimate.degrees_of_freedom,
        "log_likelihood": estimate.loglik,
        "log_likelihood_error": estimate.loglik_error,
        "converged": estimate.converged,
    } | {key: value for key, value in optional.items() if value is not None}


def estimate_from(record: Record, design: Design) -> Estimate:
    structure, count = design.structure, len(design.parameters)
    population = population_from(record.record("population"), design, draws=())
    return Estimate(
        method=record.text("method"),
        coefficients=numbers_from(record, "coefficients", (structure.size,)),
        covariance=covariance_from(record.record("covariance"), structure),
        theta=parameters_from(record.record("parameters"), design, draws=()),
        family_covariance=numbers_from(record, "family_covariance", (count, count)),
        family_cross=numbers_from(record, "family_cross_covariance", (count, structure.width)),
        degrees_of_freedom=freedom_from(record, structure),
        loglik=record.number("log_likelihood", finite=False),
        converged=record.flag("converged"),
        population=population,
        loglik_error=record.number("log_likelihood_error", finite=False),
        integration_error=IntegrationError(
            *numbers_from(record, "integration_error", (2,)).tolist()
        )
        if record.has("integration_error")
        else None,
        is_robust=record.has("is_robust") and record.flag("is_robust"),
        remarks=record.values("remarks", str) if record.has("remarks") else (),
        doubts=record.values("doubts", str) if record.has("doubts") else (),
        covariance_slopes=_slopes_from(record.record("covariance_slopes"), structure)
        if record.has("covariance_slopes")
        else None,
    )


def _slopes_record(slopes: CovarianceSlopes) -> Plain:
    record = {"count": len(slopes.scale), "is_uniform": not len(slopes.working)} | slopes._asdict()
    return {key: value for key, value in record.items() if key != "excess" or len(slopes.excess)}


def _slopes_from(record: Record, structure: Structure) -> CovarianceSlopes:
    count = record.whole("count")
    width = 0 if record.flag("is_uniform") else len(structure.dense_columns)
    return CovarianceSlopes(
        scale=numbers_from(record, "scale", (count,)),
        bias=numbers_from(record, "bias", (count,)),
        working=numbers_from(record, "working", (width, width)),
        relative=numbers_from(record, "relative", (count, width, width)),
        inflation=record.number("inflation", finite=False),
        most_df=record.number("most_df", finite=False),
        excess=numbers_from(record, "excess", (width, width))
        if record.has("excess")
        else np.empty((0, 0)),
    )


def numbers_from(record: Record, key: str, shape: Shape) -> Array:
    return record.floats(key, shape, finite=False)


def freedom_from(record: Record, structure: Structure) -> Array:
    return numbers_from(
        record, "degrees_of_freedom", (structure.width + len(structure.random_terms),)
    )


def parameters_record(theta: Theta) -> Plain:
    return {
        "family": theta.family,
        "penalty_deviations": theta.penalty,
        "covariance_roots": theta.roots,
    }


def parameters_from(record: Record, design: Design, draws: tuple[int, ...]) -> Theta:
    structure = design.structure
    return Theta.joined(
        family=numbers_from(record, "family", (*draws, len(design.parameters))),
        penalty=numbers_from(
            record, "penalty_deviations", (*draws, len(structure.hyperparameters))
        ),
        roots=numbers_from(record, "covariance_roots", (*draws, *structure.roots_shape)),
    )


def covariance_record(covariance: AnyCovariance) -> Plain:
    if isinstance(covariance, Covariance):
        parts = {
            "joint": covariance.uneliminated,
            "cross": covariance.cross,
            "within": covariance.within,
        }
        return {"kind": "dense"} | parts
    return {
        "kind": "sparse",
        "roots": np.concatenate([root.ravel() for root in covariance.roots]),
        "precision": triangle_record(covariance.precision),
        "inverse": covariance.inverse,
        "is_exact": covariance.is_exact,
        "removed_count": covariance.removed.shape[1],
        "removed": covariance.removed,
        "direction_count": covariance.directions.shape[1],
        "directions": covariance.directions,
    }


def covariance_from(record: Record, structure: Structure) -> AnyCovariance:
    if record.choice("kind", ("dense", "sparse")) == "sparse":
        return _sparse_from(record, structure)
    require(not structure.sparse_blocks, "a sparse field has a sparse covariance")
    uneliminated = structure.uneliminated_size
    effects, levels = structure.groups[structure.order[-1]].shape if structure.groups else (0, 0)
    return Covariance(
        structure=structure,
        uneliminated=record.floats("joint", (uneliminated, uneliminated), finite=False),
        cross=record.floats("cross", (effects * levels, uneliminated), finite=False),
        within=record.floats("within", (effects, effects, levels), finite=False),
    )


def _sparse_from(record: Record, structure: Structure) -> SparseCovariance:
    terms = sparse_terms(structure)
    require(terms, "a sparse covariance has a grouping factor or a field")
    size, ends = terms[-1].among_sparse.stop, np.cumsum([term.effects**2 for term in terms])
    roots = np.split(record.floats("roots", (ends[-1],), finite=False), ends[:-1])
    precision = triangle_from(record.record("precision"), size)
    is_on_diagonal = np.array_equal(
        np.flatnonzero(precision.rows == precision.columns), precision.diagonal
    )
    require(is_on_diagonal, "a precision has its whole diagonal")
    removed, directions = record.whole("removed_count"), record.whole("direction_count")
    return SparseCovariance(
        structure=structure,
        roots=[root.reshape(term.effects, -1) for root, term in zip(roots, terms, strict=True)],
        precision=precision,
        inverse=record.floats("inverse", precision.values.shape, finite=False),
        removed=record.floats("removed", (size, removed), finite=False),
        directions=record.floats("directions", (structure.size, directions), finite=False),
        is_exact=record.flag("is_exact"),
    )


def population_from(record: Record, design: Design, draws: tuple[int, ...]) -> Population:
    """`draws` is the shape of the leading axes: empty for an estimate."""
    require(_KINDS.get(record.text("kind")) is design.population, "the population is the model's")
    if design.population.is_normal:
        return NORMAL
    group = design.structure.groups[design.structure.order[-1]]
    clusters, points = len(group.levels), group.spec.mass_points
    if points:
        require(len(design.structure.groups) == 1, "mass points carry the only random effects")
        require(not (draws and record.flag("degenerate")), "only an estimate can be degenerate")
    shapes = {
        "weights": (*draws, clusters),
        "locations": (*draws, points, len(group.effects)),
        "masses": (*draws, points),
        "memberships": (clusters, points),
    }
    return _CASES.read(record, shapes)
