"""The questions that follow a fit: what does it predict, how do groups differ, how steep is it?

`covariates` finds the rows that a question is about, `means` evaluates the model there, and
`spread` carries the fit's uncertainty through that to a table.
"""
