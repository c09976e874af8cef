"""Reithinger's table 3.3: its stated design by our fitters and its own, and table 3.1's."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.interpolate import BSpline

import bayesmixed as bm
from bayesmixed import simulate
from benchmarks.boosting import error, mistakes
from benchmarks.replicate import replicate

SIZE, PENALTY = 17, 1000  # cubic B-splines on 15 knots, and the learner's λ
MOST_STEPS = 1500
# By c: the errors of the predictor, of the clusters' variance and of the residual one.
PUBLISHED = {1: (39.049, 0.147, 0.034), 5: (52.205, 0.155, 0.025)}


def measures(fit, simulation):
    variances = fit.covariance("cluster").iloc[0, 0], fit.family_parameters().estimate["sigma"] ** 2
    return {
        "error": error(fit, simulation),
        "of σ_b²": (variances[0] - simulation.covariance[0, 0]) ** 2,
        "of σ²": (variances[1] - simulation.sigma**2) ** 2,
    }


def boosted_once(design, c, seed):
    simulation = design(c, seed=seed)
    fit = bm.Model(simulation.formula, simulation.data).boost(progress=False)
    return measures(fit, simulation) | mistakes(fit.selected, simulation)


def curves(c, seed):
    return simulate.additive(c, 6, seed, order=3)


def true_terms_once(c, seed):
    simulation = simulate.surfaces(c, seed)
    terms = " + ".join(f"{term[:-1]}, k={SIZE})" for term in simulation.components)
    return measures(bm.Model(f"y ~ {terms} + (1 | cluster)", simulation.data).reml(), simulation)


def tensor(first, second):
    knots = np.linspace(-3 - 18 / 14, 3 + 18 / 14, SIZE + 4)
    left, right = (BSpline.design_matrix(own, knots, 3) for own in (first, second))
    ones = np.ones((1, SIZE))
    return sparse.kron(left, ones, "csr") * sparse.kron(ones, right, "csr")


def literal_once(order, c, seed):
    """Reithinger's learner, with two favours: the true variances, and the step of least error."""
    simulation = simulate.surfaces(c, seed)
    data, variance = simulation.data, simulation.sigma**2
    clusters = sparse.csr_array((np.ones(len(data)), (data.cluster, np.arange(len(data)))))
    shared = 1 / (5 + variance / simulation.covariance[0, 0])
    own = np.diff(np.eye(SIZE), order, axis=0).T @ np.diff(np.eye(SIZE), order, axis=0)
    penalty = PENALTY * (np.kron(own, np.eye(SIZE)) + np.kron(np.eye(SIZE), own))
    pairs = list(itertools.combinations(data.columns[:6], 2))
    bases, learners = [tensor(data[a], data[b]) for a, b in pairs], []
    for basis in bases:
        sums = (clusters @ basis).toarray()
        information = ((basis.T @ basis).toarray() - shared * sums.T @ sums) / variance
        learners.append((linalg.inv(information + penalty), information))
    fitted, errors, transposed = np.full(len(data), data.y.mean()), [], [b.T.tocsr() for b in bases]
    while len(errors) < MOST_STEPS and len(errors) < 50 + 1.5 * np.argmin(errors or [0]):
        residuals = data.y.to_numpy() - fitted
        pulls = (residuals - shared * (clusters @ residuals)[data.cluster]) / variance
        offers = []
        for basis, (smoother, information) in zip(transposed, learners, strict=True):
            step = smoother @ (score := basis @ pulls)
            offers.append((step @ (2 * score - information @ step), step))
        best = int(np.argmax([gain for gain, _ in offers]))
        fitted += bases[best] @ offers[best][1]
        errors.append(np.sum((fitted - simulation.predictor.to_numpy()) ** 2))
    return {"error": min(errors), "steps": np.argmin(errors) + 1}


def table(executor):
    rows = []
    for c, published in PUBLISHED.items():
        studies = {
            "`boost()`, 7 × 7": (10, boosted_once, simulate.surfaces),
            "`reml()` of the true three, 17 × 17": (4, true_terms_once),
            "Reithinger's learner, second differences": (4, literal_once, 2),
            "the same, third differences": (4, literal_once, 3),
            "`boost()` on table 3.1's design": (100, boosted_once, curves),
        }
        names = "error", "of σ_b²", "of σ²"
        rows.append({"c": c, "fit": "published", **dict(zip(names, published, strict=True))})
        for name, (count, *study) in studies.items():
            means = replicate(executor, count, *study, c).mean()
            rows.append({"c": c, "fit": name, **means, "data sets": count})
    return pd.DataFrame(rows)
