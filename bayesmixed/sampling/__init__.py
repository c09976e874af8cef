"""Drawing from the posterior.

Write θ for the variance parameters in unconstrained coordinates, β for all coefficients,
and Λ(θ) for the square root of their prior covariance. Every sampler draws from

    π(θ, β) ∝ p(y | β, θ) · p(β | θ) · p(θ),

which is the posterior of the PyMC model. They differ in what they move:

    collapsed   θ alone, with β integrated out and drawn afterwards;
    corrected   the same under a Gaussian surrogate likelihood, whose draws are then weighed;
    blocked     one block of β or θ at a time, by Gibbs and Metropolis steps;
    shaped      θ, and noise v that a map takes to β;
    plain       θ and Λ⁻¹β, as the PyMC model is written.

Each is a `protocol.Sampler`, with its `obstacles` and its cost. `choice` has their table and puts
them in order, and `posterior` runs them until one is sound or the budget is spent. They start at a
likelihood fit and at that fit's other modes (`start`). Under selection, `jumps` follow.
"""
