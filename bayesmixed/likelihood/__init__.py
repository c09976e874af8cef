"""Restricted and full maximum likelihood.

With the coefficients β = Λ(θ)w, and w standard normal where it is penalised, the fitters maximise

    L(θ) = ∫ p(y | Λw, θ) · p(w) dw

over the variances θ. REML integrates the mean's unpenalised coefficients too, under a flat prior,
and ML maximises over them. The integral is exact in `gaussian`, and approximated in `laplace` and,
far more closely, in `integrated`; `pql` applies `gaussian` to a working model. `search` climbs L,
and `scan` looks for its other peaks. `gather` turns the best θ into an estimate.
"""
