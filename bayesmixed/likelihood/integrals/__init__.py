"""The likelihood with the random effects integrated out accurately, and the rest by Laplace.

Laplace's approximation fails for effects that rest on few rows. So an `Integral` ℓ(β, φ) takes
those effects out by other means, for the remaining coefficients β = Λw, and for φ, which is the
effects' variances and the family's parameters. With A = −∂²ℓ/∂β², the fit maximises

    ℓ − ½|w|² − ½·log det(I + ΛᵀAΛ).

The determinant is over the penalised coefficients and, under REML, over the mean's others, which
lack the I. β is the mode of the first two terms, and not the joint mode with the effects.

`protocol` says what an integral offers. `by_quadrature` is the one for a single grouping factor,
with its `curvature`. `propagation` is the one for any effects, with its `sites`. `newton` finds the
maximum, and leaves the variances of β to `remainder`.
"""
