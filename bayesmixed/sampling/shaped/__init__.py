"""The shaped sampler: NUTS in coordinates that the likelihood fit makes nearly standard normal.

A block of coefficients b has the prior covariance LLᵀ, which depends on θ. The fit at the start
suggests that its likelihood is about exp(rᵀb − ½bᵀAb). With RRᵀ = I + LᵀAL, the map

    b = L·R⁻ᵀ(R⁻¹Lᵀr + v)

would then make the noise v exactly standard normal, whatever θ is. NUTS samples (θ, v) from

    log π(θ, v) = log p(y | β, θ) − ½·Σ|L⁻¹b|² − Σ log det R + log p(β₀) + log p(θ),

with the true likelihood. So A and r decide only how fast it mixes, never what it draws from. The
blocks are mapped in turn: the penalised columns, the smaller factors, the unpenalised coefficients
β₀ by a linear map, and last the largest factor, whose A and r follow all that came before. If the
rows are Gaussian with one σ, that factor's A and r are exact, and its noise is left out. If their σ
has a predictor, or their residuals are correlated, `exact_mean` takes the place of the map for as
much of the mean as it can. `series` has the other models with a serial process.
`risk_sets` is a shortcut for hazards, and `repeated` one for many series over the same visits.

`shaping` reads the map off the fit, into `records`. `density` is the kernel, with `predictors` and
`likelihood` as its parts, and `sampler` runs it.
"""
