"""The penalised normal equations, shared by all fitters.

*The matrix* holds the parametric and smooth columns. The *uneliminated* coefficients are its
own and the smaller grouping factors'; the largest factor's effects are eliminated cluster by
cluster.

`equations` forms the cross-products, `factor` factorises them at given variances, and
`uncertainty` inverts that factor. `choice` picks between this dense form and `sparse`.
"""
