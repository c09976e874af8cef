"""Correlation within series: a process e of variance 1, whose precision is banded.

A series is a run of *cells*, one for each time. Each cell, less its regression on the cells before
it and over the standard deviation that is left, is an independent innovation. So the innovations
are Fe for a lower band matrix F, and e has the precision Q = FᵀF. Every cost is linear in the rows.

A kind of correlation gives F. It is one file behind `protocol`, with a line in `table`. A model
uses it in one of two ways, which share `series`, or has `independent` rows:

    `correlated`      y = μ + σ·e, under the Gaussian and Student's t, whose innovations are t;
    `latent.series`   the predictor gains τ·e, under the other families.
"""
