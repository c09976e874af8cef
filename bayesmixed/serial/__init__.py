"""Serial correlation: a stationary process e of variance 1 along each series.

A series is a run of *cells*, one for each time. Each cell, less its regression on the p cells
before it and over the deviation that is left, is an independent innovation. So the innovations are
Fe for a lower band matrix F, and e has the banded precision Q = FᵀF. Every cost is linear.

    `residuals`   y = μ + σ·e, under the Gaussian and Student's t, whose innovations are t;
    `latent`      the predictor gains τ·e, under the other families.

`chain` lays out the cells and gives F, `bands` has the algebra, and `process` joins the two.
"""
