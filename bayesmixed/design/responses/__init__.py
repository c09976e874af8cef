"""A response: its family, its observations, and the design rows that each observation makes.

`protocol` says what a kind of response does to the formula and the rows, and `table` finds a
family's. Most have a row for each observation. The others are `trials`, `thresholds` and `hazard`.
"""
