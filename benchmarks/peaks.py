"""Whether each fitter finds the highest peak, on waves that a straight line cannot follow.

The yardstick is a dense scan that shares nothing with the fitters but the model's columns.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesmixed as bm
from benchmarks.replicate import replicate

CURVES = 360
FAMILIES = ("gaussian", "poisson", "bernoulli")
LOG_TAUS = np.arange(-8, 12, 0.05)
NEGLIGIBLE = 1e-3


def wave(seed):
    """The family, the basis size, the data and the true predictor."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % 3]
    cycles, size = rng.integers(1, 16), rng.choice([10, 20, 30, 40, 60])
    rows = rng.choice([200, 400, 800] if family == "bernoulli" else [70, 120, 250])
    x = np.linspace(0, 1, rows) if rng.random() < 0.5 else rng.uniform(size=rows)
    amplitudes = {"gaussian": [0.7, 1.5, 3, 8], "poisson": [0.3, 0.6, 1, 2]}
    amplitude = rng.choice(amplitudes.get(family, [0.7, 1.5, 2, 3]))
    truth = amplitude * np.sin(2 * np.pi * (cycles * x + rng.random()))
    if family == "gaussian":
        y = rng.normal(truth)
    elif family == "poisson":
        truth += 1.5
        y = rng.poisson(np.exp(truth))
    else:
        y = rng.binomial(1, special.expit(truth))
    return family, size, pd.DataFrame({"x": x, "y": y}), truth


def row_terms(family, y, predictor, sigma):
    """Log-density, score and weight."""
    if family == "gaussian":
        weights = np.full(len(y), sigma**-2.0)
        return stats.norm.logpdf(y, predictor, sigma), weights * (y - predictor), weights
    if family == "poisson":
        mean = np.exp(predictor)
        return y * predictor - mean - special.gammaln(y + 1), y - mean, mean
    mean = special.expit(predictor)
    return y * predictor - np.logaddexp(0, predictor), y - mean, mean * (1 - mean)


def laplace(family, matrix, y, deviations, centre, start, sigma=1.0):
    """The log marginal likelihood under normal priors, which are flat where infinitely wide."""
    precisions, beta = deviations**-2.0, start

    def height(beta):
        densities = row_terms(family, y, matrix @ beta, sigma)[0]
        return densities.sum() - precisions @ (beta - centre) ** 2 / 2

    for _ in range(200):
        _, score, weights = row_terms(family, y, matrix @ beta, sigma)
        hessian = matrix.T @ (matrix * weights[:, None]) + np.diag(precisions)
        slope = score @ matrix - precisions * (beta - centre)
        step = np.linalg.solve(hessian, slope)
        if slope @ step < 1e-10:
            break
        while not height(beta + step) >= height(beta) - 1e-9:
            step /= 2
        beta = beta + step
    flat = np.isinf(deviations)
    volume = flat.sum() * np.log(2 * np.pi) / 2 - np.log(deviations[~flat]).sum()
    return height(beta) + volume - np.linalg.slogdet(hessian)[1] / 2, beta


def scan(family, matrix, y, free_deviation, centre):
    """The log marginal likelihood at each of `LOG_TAUS`, for a family without a σ."""
    beta, heights = centre, []
    for tau in np.exp(LOG_TAUS):
        deviations = np.r_[[free_deviation] * 2, np.full(matrix.shape[1] - 2, tau)]
        height, beta = laplace(family, matrix, y, deviations, centre, beta)
        heights.append(height)
    return np.array(heights)


def gaussian_scan(matrix, y, sigmas):
    """The restricted log-likelihood by τ and σ, from the contrasts that a line cannot reach."""
    whole, triangle = np.linalg.qr(matrix[:, :2], mode="complete")
    axes, lengths, _ = np.linalg.svd(whole[:, 2:].T @ matrix[:, 2:])
    squares = (y @ whole[:, 2:] @ axes) ** 2
    spreads = np.pad(lengths**2, (0, len(squares) - len(lengths)))
    heights = []
    for tau in np.exp(LOG_TAUS):
        variances = sigmas[:, None] ** 2 + tau**2 * spreads
        heights.append(-np.sum(np.log(2 * np.pi * variances) + squares / variances, axis=1) / 2)
    return np.array(heights) - np.log(np.abs(np.diag(triangle))).sum()


def yardsticks(family, matrix, y):
    """By log τ: the restricted log-likelihood, and the posterior under the default priors."""
    if family == "gaussian":
        # The coefficients' default priors are wide enough to leave the modes' masses alone.
        scale = y.std()
        sigmas = scale * np.exp(np.arange(-4, 1, 0.01))
        heights = gaussian_scan(matrix, y, sigmas)
        likelihood = heights.max(axis=1)
        logs = special.logsumexp(heights + stats.t.logpdf(sigmas / scale, 3) + np.log(sigmas), 1)
    else:
        scale, centre = 1.0, np.zeros(matrix.shape[1])
        centre[0] = np.log(y.mean()) if family == "poisson" else special.logit(y.mean())
        likelihood = scan(family, matrix, y, np.inf, centre)
        logs = scan(family, matrix, y, 2.5, centre)
    logs += stats.t.logpdf(np.exp(LOG_TAUS) / scale, 3) + LOG_TAUS
    return likelihood, logs - special.logsumexp(logs)


def basins(heights):
    """For each point of the scan, the number of valleys to its left."""
    slopes = np.diff(heights)
    return np.cumsum(np.r_[False, (slopes[:-1] < -1e-7) & (slopes[1:] >= -1e-7), False])


def peaks_once(seed):
    family, size, data, truth = wave(seed)
    model = bm.Model(f"y ~ s(x, k={size})", data, family)
    with np.errstate(over="ignore"):
        likelihood, posterior = yardsticks(family, model._design.rows.matrix, data.y.to_numpy())
    reml, boost = model.reml(), model.boost(progress=False)
    fit = model.sample(seed=seed, progress=False)

    basin = basins(posterior)
    masses = np.bincount(basin, np.exp(posterior))
    log_taus = np.log(fit.idata["posterior"]["s(x)_sd"].values.ravel())
    drawn = basin[np.searchsorted(LOG_TAUS, log_taus).clip(max=len(basin) - 1)]
    shares = np.bincount(drawn, minlength=len(masses)) / len(drawn)

    line = bm.Model("y ~ x", data, family).reml()
    errors = [np.std(f.predict(scale="link").estimate - truth) ** 2 for f in (line, reml, boost)]
    return {
        "family": family,
        "two peaks": basins(likelihood).max() > 0,
        "shortfall": likelihood.max() - reml.loglik,
        "two modes": np.sort(np.r_[0, masses])[-2] > 0.01,
        "passes": fit.diagnose().ok,
        "at a negligible mode": shares[masses < NEGLIGIBLE].sum() > 0.05,
        "error in mass": np.abs(shares - masses).max(),
        "clear": reml.loglik - likelihood[0] > 20,
        # It has the curve if it gets at least half of the way from the line's error to REML's.
        "found": errors[2] < (errors[0] + errors[1]) / 2,
    }


def table(executor):
    runs = replicate(executor, CURVES, peaks_once)
    rows = []
    for family, own in [*runs.groupby("family", sort=False), ("all", runs)]:
        passing, clear = own[own.passes], own[own.clear]
        rows.append(
            {
                "family": family,
                "curves": len(own),
                "with several peaks": own["two peaks"].sum(),
                "REML's largest shortfall": max(own.shortfall.max(), 0.0),
                "with several modes": own["two modes"].sum(),
                "pass diagnose()": len(passing),
                "of those, at a negligible mode": passing["at a negligible mode"].sum(),
                "their largest error in a mode's mass": passing["error in mass"].max(),
                "boosting finds the curve": f"{clear.found.sum()} of {len(clear)}",
            }
        )
    return pd.DataFrame(rows)
