"""The collapsed sampler: draws of the variances alone, then exact draws of the coefficients.

For y = Jβ + ε, with ε normal of precision W = diag(weights·precisions)/σ² and β = Λw for standard
normal w, the coefficients integrate out. With H = I + ΛᵀJᵀWJΛ and r = ΛᵀJᵀWy,

    log π(θ) = log p(θ) − N·log σ − ½·log det H − ½·(yᵀWy − rᵀH⁻¹r) + constant,
    w | θ, y ~ Normal(H⁻¹r, H⁻¹).

The normal priors of the unpenalised coefficients count as further rows. Only cross-products enter,
so a gradient's cost does not depend on N. The largest factor is eliminated cluster by cluster
(`algebra.factor`), and its effects are drawn given all the others (`cluster_draws`).

`sampler` draws θ: by independent proposals where those suit, and else by NUTS.
"""
