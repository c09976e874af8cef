"""Drawing from the posterior.

Write θ for the variance parameters in unconstrained coordinates (`hyper`), β for all coefficients,
and Λ(θ) for the square root of their prior covariance. Every sampler draws from

    π(θ, β) ∝ p(y | β, θ) · p(β | θ) · p(θ),

which is the posterior of the PyMC model. They differ in what they move:

    collapsed   θ alone, with β integrated out and drawn afterwards;
    corrected   the same under a Gaussian stand-in, whose draws are then weighed;
    blocked     one block of β or θ at a time, by Gibbs and Metropolis steps;
    shaped      θ, and noise v that a map takes to β;
    plain       θ and Λ⁻¹β, as the PyMC model is written.

`choice` picks one, and `posterior` runs it. It starts at a likelihood fit (`start`), and at that
fit's other modes (`modes`, `regions`). Under selection, `jumps` follow.
"""
