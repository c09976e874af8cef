"""Metropolis jumps between the modes that selection gives the posterior.

A jump gives some terms' sds τ new values τ′, drawn from a table q, and moves
the rest of the draw along by a map T (`moves`). It is accepted with the probability

    min(1, π(τ′, Tx)·q(τ)·|det T′| / (π(τ, x)·q(τ′))),

so the draws still follow π. `sweeps` makes the jumps, and moves all else between them.
"""
