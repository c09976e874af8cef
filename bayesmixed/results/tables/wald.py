"""Wald's F tests of whole terms."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayesmixed.common import Array, listing
from bayesmixed.design.design import Design
from bayesmixed.latent.smooth import Smooth
from bayesmixed.likelihood.errors.kenward_roger import obstacle_to_kenward_roger
from bayesmixed.numerics.matrices import covariance_roots
from bayesmixed.results.inference import NormalInference
from bayesmixed.results.tables.evidence_columns import KNOWN_DF
from bayesmixed.results.tables.hypotheses import Hypotheses

_TOO_OFTEN = 0.065  # for a test at the 5% level to reject


class Test(NamedTuple):
    statistic: float
    df: float
    df_denominator: float
    p: float


def wald_tests(
    inference: NormalInference, design: Design, kind: int, predictors: list[int]
) -> tuple[pd.DataFrame, list[str]]:
    """With remarks. A term that several predictors have is tested in all of them together."""
    structure, remarks = design.structure, []
    span, by_term = slice(structure.fixed.size), dict[str, list[Array]]()
    for index in predictors:
        predictor = structure.predictors[index]
        hypotheses = Hypotheses(predictor, design.evaluator())
        root, as_mmrm = _root(inference, design, index), not design.residuals.are_independent
        for label, rows in hypotheses.of_type(kind, root, as_mmrm).items():
            whole = np.zeros((len(rows), span.stop))
            whole[:, structure.fixed_spans[index]] = rows @ predictor.fixed.transform
            by_term.setdefault(label, []).append(whole)
    for label, numbers in hypotheses.tested_at_zero().items() if kind > 1 else ():
        remarks.append(f"{label} is tested at {' = '.join(numbers)} = 0.")
    matrices = {label: np.vstack(parts) for label, parts in by_term.items()}
    tests = {label: _parametric(inference, matrix, span) for label, matrix in matrices.items()}
    if not obstacle_to_kenward_roger(design, inference.result) and predictors == [0]:
        sizes = {k: _true_size(inference, matrix, span, tests[k]) for k, matrix in matrices.items()}
        if liberal := [label for label, size in sizes.items() if size > _TOO_OFTEN]:
            remarks.append(
                f"With so few clusters, the p of {listing(liberal)} is too small. Use "
                "kenward_roger().anova()."
            )

    smooths, untested = dict[str, list[Smooth]](), []
    for index in predictors:
        for smooth in structure.smooths_of(index):
            label = smooth.label.removeprefix(structure.predictors[index].prefix)
            spans = structure.predictor_map.constrained_spans
            is_constrained = any(smooth.span.start <= s.start < smooth.span.stop for s in spans)
            if is_constrained or any(smooth is block for block in structure.sparse_blocks):
                untested.append(label)
            elif smooth.basis.size and not smooth.spec.is_random:
                smooths.setdefault(label, []).append(smooth)
    tests |= {label: _smooth(inference, design, parts) for label, parts in smooths.items()}
    if smooths:
        remarks.append("The tests of smooths are approximate.")
    if untested:
        remarks.append(f"No Wald test suits {listing(dict.fromkeys(untested))}.")
    index_of_terms = pd.Index(list(tests), name="term", dtype=object)
    return pd.DataFrame(list(tests.values()), index_of_terms, Test._fields, float), remarks


def _cross_products(design: Design, predictor: int, span: slice) -> Array:
    def of_partition(part: Design) -> Array:
        columns = np.asarray(part.rows_of(predictor).matrix[:, span])
        return (columns.T * part.weights) @ columns

    return np.sum(design.partitions().gather(of_partition), axis=0)


def _root(inference: NormalInference, design: Design, predictor: int) -> Array:
    """Of the parametric columns' cross-products. Rows that are not Gaussian count by what they
    tell, as in a generalised linear model's tests."""
    span = design.structure.fixed_spans[predictor]
    if design.family.correlates_residuals:
        root = covariance_roots(_cross_products(design, predictor, span))[0].T
    else:
        root = covariance_roots(inference.result.covariance.of_columns(span))[1].T
    root = np.pad(root, ((0, root.shape[1] - len(root)), (0, 0)))
    return np.linalg.solve(design.structure.predictors[predictor].fixed.transform.T, root.T).T


def _parametric(inference: NormalInference, matrix: Array, span: slice) -> Test:
    result, count = inference.result, len(matrix)
    variances, axes = np.linalg.eigh(matrix @ result.covariance.of_columns(span) @ matrix.T)
    if not variances[0] > 1e-14 * variances[-1]:  # as with fewer clusters than coefficients
        return Test(np.nan, count, np.nan, np.nan)
    white = (axes / np.sqrt(variances)).T @ matrix
    if result.is_kenward_roger and count > 1:
        multiple, denominator = _kenward_roger_f(inference, white, span)
        statistic = multiple * np.mean((white @ result.coefficients[span]) ** 2)
        return _f_test(statistic, statistic, count, denominator)
    return _combined(inference, white, span, np.ones(count))


def _combined(inference: NormalInference, white: Array, span: slice, weights: Array) -> Test:
    """Of independent contrasts with a variance of 1, by Fai and Cornelius's rule for their t's."""
    df, scales = (np.broadcast_to(part, weights.shape) for part in inference.errors(white, span)[1])
    squares, count = weights * (white @ inference.result.coefficients[span]) ** 2, weights.sum()
    denominator = df.min()
    if denominator > 2:
        denominator = 2 + count / max(np.sum(weights / (df - 2)), 1e-300)
    elif np.ptp(df) > 1e-6:
        denominator = 2.0
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic, allowed = squares.sum() / count, np.sum(squares / scales**2) / count
    if inference.result.is_robust and np.isfinite(denominator):
        # All of a sandwich's entries are uncertain, as in Hotelling's test.
        multiple = max(1 - (count - 1) / denominator, 1 / denominator)
        statistic, allowed, denominator = multiple * np.array([statistic, allowed, denominator])
    test = _f_test(statistic, allowed, count**2 / np.sum(weights**2), denominator)
    return test._replace(df=count)


def _f_test(statistic: float, allowed: float, df: float, denominator: float) -> Test:
    """`allowed` is the statistic with the further variance that the fit's intervals allow for. As
    for those, estimating the variances cannot make the fit surer than knowing them would."""
    known = special.chdtrc(df, df * min(statistic, allowed))
    if denominator > KNOWN_DF:
        return Test(statistic, df, np.inf, known)
    tail = special.fdtrc(df, denominator, allowed)
    return Test(statistic, df, denominator, max(tail, known) if allowed > statistic else tail)


def _kenward_roger_f(inference: NormalInference, matrix: Array, span: slice) -> tuple[float, float]:
    """The multiple of Wald's statistic that has the mean and variance of an F, and that F's
    denominator degrees of freedom."""
    slopes, count = inference.result.covariance_slopes, len(matrix)
    if slopes is None:
        return 1.0, np.inf
    relative = slopes.scale[:, None, None] * np.eye(count)
    if len(slopes.working):
        root = np.linalg.cholesky(matrix @ slopes.working[span, span] @ matrix.T)
        white = linalg.solve_triangular(root, matrix, lower=True)
        relative = relative + white @ slopes.relative[:, span, span] @ white.T
    a1, a2 = np.sum(np.trace(relative, axis1=1, axis2=2) ** 2), np.sum(relative**2)
    if a2 < 1 / KNOWN_DF:
        return 1.0, np.inf
    b, g = (a1 + 6 * a2) / (2 * count), ((count + 1) * a1 - (count + 4) * a2) / ((count + 2) * a2)
    c1, c2, c3 = np.array([g, count - g, count + 2 - g]) / (3 * count + 2 * (1 - g))
    # With two degrees of freedom the mean is infinite, but these ratios are not.
    inverse_mean, shrinking = 1 - a2 / count, 1 - c2 * b
    ratio = 1.0 if abs(inverse_mean - shrinking) < 1e-9 else inverse_mean / shrinking
    with np.errstate(divide="ignore", invalid="ignore"):
        denominator = 4 + (count + 2) / (ratio**2 * (1 + c1 * b) / (1 - c3 * b) - 1)
        multiple = (
            1.0 if abs(denominator - 2) < 1e-4 else denominator * inverse_mean / (denominator - 2)
        )
    return (multiple, denominator) if multiple > 0 and denominator > 0 else (np.nan, np.nan)


def _true_size(inference: NormalInference, matrix: Array, span: slice, test: Test) -> float:
    """How often Satterthwaite's test rejects at the 5% level, by Kenward and Roger's moments."""
    if test.df == 1 or not np.isfinite(test.df_denominator):
        return 0.05
    multiple, denominator = _kenward_roger_f(inference, matrix, span)
    critical = special.fdtri(test.df, test.df_denominator, 0.95)
    return float(special.fdtrc(test.df, min(denominator, KNOWN_DF), multiple * critical))


def _smooth(inference: NormalInference, design: Design, smooths: list[Smooth]) -> Test:
    """After Wood (2013): the curve's values at the rows, along the directions in which they are
    least sure. Their number is the degrees of freedom that the curve would have without the
    penalty's bias, and a last direction counts by the fraction that is left."""
    structure, result, rows, weights = design.structure, inference.result, [], []
    span = slice(min(s.span.start for s in smooths), max(s.span.stop for s in smooths))
    for smooth in smooths:
        root = covariance_roots(_cross_products(design, structure.owner_of(smooth), smooth.span))[0]
        variances, axes = np.linalg.eigh(root.T @ result.covariance.of_columns(smooth.span) @ root)
        freedom = result.degrees_of_freedom[smooth.span].clip(0, 1)
        shares = (max(freedom @ (2 - freedom), 1) - np.arange(len(variances)))[::-1].clip(0, 1)
        kept = (shares > 1e-6) & (variances > 1e-12 * variances[-1])
        white = np.zeros((kept.sum(), span.stop))
        white[:, smooth.span] = (root @ axes[:, kept] / np.sqrt(variances[kept])).T
        rows.append(white[:, span])
        weights.append(shares[kept])
    if not len(white := np.vstack(rows)):  # the penalty has left nothing of it
        return Test(0.0, 0.0, np.nan, 1.0)
    # Different predictors' curves are correlated.
    root = covariance_roots(white @ result.covariance.of_columns(span) @ white.T)[1]
    axes, sizes, _ = np.linalg.svd(root, full_matrices=False)
    white = (axes * sizes) @ axes.T @ white
    return _combined(_without_excess(inference), white, span, np.concatenate(weights))


def _without_excess(inference: NormalInference) -> NormalInference:
    """A band allows for bends that the curve may have. Under the null hypothesis it has none."""
    slopes = inference.result.covariance_slopes
    slopes = slopes and slopes._replace(excess=np.empty((0, 0)))
    return replace(inference, result=replace(inference.result, covariance_slopes=slopes))
