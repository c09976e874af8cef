"""The map g from the coefficients to the predictors.

With X the matrix, and Z and b the covariates and effects of a grouping factor,

    η = offset + Xγ + Σ Z(γ)·b,    γ = h(β).

A map may *constrain* some coefficients: the priors are then on β, and h takes it to the γ that
multiply the columns. Every fit holds γ, so its tables need not know of h. A map may also *compute*
some effects' covariates from γ. The identity does neither.

`protocol` says what a map gives, `table` finds a model's, and each other file is one case.
"""
