"""Slow versions of the mathematics, with every matrix written out in full."""

import numpy as np
from scipy import linalg, stats


def full_matrix(design, coefficients=None):
    """All columns side by side; scalings' covariates are the curves at `coefficients`."""
    structure, rows = design.structure, design.rows
    matrix = np.zeros((len(design.y), structure.size))
    matrix[:, : structure.width] = rows.matrix
    for index, group in enumerate(structure.groups):
        covariates = rows.covariates[index].copy()
        for effect, label in enumerate(group.effects):
            if span := {smooth.label: smooth.span for smooth in structure.smooths}.get(label):
                covariates[effect] *= rows.matrix[:, span] @ coefficients[span]
        indicators = np.eye(len(group.levels))[rows.codes[index]]
        matrix[:, structure.spans[index]] = np.hstack([indicators * z[:, None] for z in covariates])
    return matrix


def prior_covariance(structure, theta):
    """Zero for the unpenalised columns."""
    covariance = np.zeros((structure.size, structure.size))
    precision = structure.penalties_at(theta.penalty).T @ theta.penalty**-2.0
    penalised = np.flatnonzero(precision)
    covariance[penalised, penalised] = 1 / precision[penalised]
    for index, (group, span) in enumerate(zip(structure.groups, structure.spans, strict=True)):
        size, levels = group.shape
        root = theta.roots[index, :size, :size]
        covariance[span, span] = np.kron(root @ root.T, np.eye(levels))
    return covariance


def marginal_covariance(design, theta):
    matrix = full_matrix(design)
    random = matrix @ prior_covariance(design.structure, theta) @ matrix.T
    return random + theta.family[0] ** 2 * np.eye(len(matrix))


def gaussian_loglik(design, variances, restricted):
    covariance = marginal_covariance(design, variances)
    fixed = design.rows.matrix[:, design.structure.unpenalised]
    y = design.y - design.rows.offset
    information = fixed.T @ linalg.solve(covariance, fixed)
    beta = linalg.solve(information, fixed.T @ linalg.solve(covariance, y))
    loglik = stats.multivariate_normal.logpdf(y, fixed @ beta, covariance)
    return loglik - restricted * np.linalg.slogdet(information / (2 * np.pi))[1] / 2


def gaussian_posterior(design, theta):
    """Mean, covariance and hat diagonal of all coefficients, with flat unpenalised priors."""
    matrix, prior = full_matrix(design), prior_covariance(design.structure, theta)
    information = matrix.T @ matrix / theta.family[0] ** 2
    covariance = linalg.inv(information + linalg.pinvh(prior, rtol=1e-14))
    mean = covariance @ matrix.T @ (design.y - design.rows.offset) / theta.family[0] ** 2
    return mean, covariance, np.diag(covariance @ information)
