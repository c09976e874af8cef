"""The corrected sampler: draw from a Gaussian surrogate, and correct it by the true likelihood.

`likelihood.expansion` gives ℓ(β, φ), in which the largest factor's effects are integrated out, and
its second-order expansion. The surrogate ℓ̃ is one such expansion or, where rows are few, a blend
of those at several φ. Under the true priors, ℓ̃ is a collapsed Gaussian model whose cost does not
depend on N. Its θ is sampled, and β follows exactly. Each such draw then gets the importance weight

    w = exp(ℓ − ℓ̃) · p(β) / p̃(β),

where p̃ is the normal surrogate for any prior of another shape. Resampling by these weights gives
draws from the posterior, up to two errors that are measured: that of the quadrature and, with many
rows, that of finding ℓ − ℓ̃ on a sample of the clusters.

`surrogate` is ℓ̃ with its kernel, and `anchors` chooses its expansions. `integral` is ℓ for many
draws, and `subsample` its estimate. `sampler` runs it all. Where the weights are too uneven,
`moves` carry the draws the rest of the way. `effects` draws the bᵢ on demand.
"""
