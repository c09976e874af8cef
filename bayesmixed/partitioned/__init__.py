"""Models of a Dask DataFrame. No other folder knows of them.

Most code reaches all rows through `Design.partitions`, and needs nothing more. A step that has to
be done otherwise on the workers is a generic function there, and `table` lists its version here.
"""
