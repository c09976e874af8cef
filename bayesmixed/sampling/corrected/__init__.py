"""The corrected sampler: draw from a Gaussian surrogate, and correct it with one pass over the
rows.

Write β for the uneliminated coefficients, and φ for the family's parameters and the covariance of
the largest factor. Adaptive quadrature integrates that factor's effects out, cluster by cluster:

    ℓ(β, φ) = Σᵢ log ∫ p(yᵢ | β, bᵢ, φ) · p(bᵢ | φ) dbᵢ.

With many rows, ℓ is nearly its own second-order expansion ℓ̃ in β and in well-chosen coordinates
ψ(φ). Under the true priors, ℓ̃ is a collapsed Gaussian model whose cost does not depend on N. Its
θ is sampled, and β follows exactly. Each such draw then gets the importance weight

    w = exp(ℓ − ℓ̃) · p(β) / p̃(β),

where p̃ is the normal surrogate for any prior of another shape. Resampling by these weights gives
draws from the posterior, up to the quadrature's error, which is measured.

`parts` cuts the rows by cluster, `integral` is ℓ, and `sums` its
derivatives. `clusters` adds them up over the partitions. `expansion` finds ℓ̃, in the
`coordinates` ψ, and `surrogate` is its kernel. `sampler` runs it all. Where the weights are too
uneven, `moves` carry the draws the rest of the way. `effects` draws the bᵢ on demand.
"""
