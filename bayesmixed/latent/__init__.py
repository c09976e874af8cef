"""Blocks of latent coefficients x ~ N(0, Q(θ)⁻¹), and the parameters θ of their priors.

`protocol` says what every block offers. Most have their columns in the model matrix, and are a
`Smooth`: `table` lists those, and each has its own file. `diagonal` and `sparse` are the two forms
that their precision can have. The other blocks are `grouping`, `series` and `selection`.
"""
