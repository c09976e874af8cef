"""The normal equations where more than one term is large: nested or crossed factors, and fields.

All grouping factors and fields are *sparse terms*, with columns Z. The matrix's other columns X are
few. With P the prior precision of the sparse terms' standardised coefficients, which is the
identity but for a field, those have the precision

    S = P + ΛᵀZᵀWZΛ.

Eliminating them leaves XᵀWX − BᵀS⁻¹B, for B = ΛᵀZᵀWX, which goes to the dense `Factor`.

`pattern` lays out the entries of S, and `equations` fills them. S is inverted by a
sparse Cholesky factor where that stays sparse, and else by the `iterative` methods. `factor` and
`covariance` then offer what their dense namesakes do.
"""
