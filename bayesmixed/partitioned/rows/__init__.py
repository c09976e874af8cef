"""From a Dask DataFrame to a design whose rows stay on the workers.

The rows are cut into partitions, each with whole clusters of the large grouping factor. A partition
is an ordinary design, under the terms that all share. The client holds the `metadata`: a design
with those terms, with sums over all rows, and with no rows.

`scope` refuses what does not fit this. `reading` drops incomplete rows, and `shuffle` forms the
`partitions`. `build` fits the terms on a few `representatives`, which show every range and level,
while each sum over rows goes to the partitions. Typical values come from a `covariate_table`.
"""
