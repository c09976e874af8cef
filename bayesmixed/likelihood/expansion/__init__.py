"""The likelihood with the largest factor integrated out, as a quadratic in all else.

Write β for the uneliminated coefficients, and φ for the family's parameters and the covariance of
the largest factor. Adaptive quadrature integrates that factor's effects out, cluster by cluster:

    ℓ(β, φ) = Σᵢ log ∫ p(yᵢ | β, bᵢ, φ) · p(bᵢ | φ) dbᵢ.

One pass over the rows gives its second-order expansion in β and in well-chosen coordinates ψ(φ).
With many rows that is nearly ℓ itself, and all further work on it costs nothing for each row.

`parts` cuts the rows by cluster, `nodes` places each cluster's rule, and `sums` differentiates.
`quadratic` is the expansion, in the coordinates of `chart`, and `objective` integrates β out of it.
`peak` finds where to expand, from a fit to an `excerpt` of the clusters.
"""
