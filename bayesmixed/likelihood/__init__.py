"""Restricted and full maximum likelihood.

With the coefficients β = Λ(θ)w, and w standard normal where it is penalised, the fitters maximise

    L(θ) = ∫ p(y | Λw, θ) · p(w) dw

over the variances θ. REML integrates the mean's unpenalised coefficients too, under a flat prior,
and ML maximises over them. The integral is exact or Laplace's in `objectives`, and approximated
far more closely in `integrals`; `pql` applies the exact one to a working model. `search` climbs L,
and looks for its other peaks. `gather` turns the best θ into an estimate, and `errors` tests it.
"""
