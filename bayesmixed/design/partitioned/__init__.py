"""A model of a Dask DataFrame, whose rows stay on the workers.

The rows are cut into *pieces*, each with whole clusters of the large grouping factor. A piece is an
ordinary design, under the terms that all share. The client holds an *outline*: a design with those
terms, with sums over all rows, and with no rows.

`scope` refuses what does not fit this. `reading` drops incomplete rows, and `shuffle` forms the
`pieces`. `witnesses` are a few rows that show every range and level, on which `build` fits the
terms as for a frame in memory, while each sum over rows goes to the pieces. `stand_in` is a table
with the covariates' distributions, for typical values and grids.
"""
