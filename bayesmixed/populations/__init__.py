"""Distributions of a grouping factor's effects: one file for each.

Only a model's largest factor may have another distribution than the normal. A class says what a
model with that distribution can do. An instance holds what a fit has found out about it beyond its
covariance; in a posterior, with the draws on a first axis.

The algorithms that differ by distribution are looked up by class, in `likelihood.populations` and
in `pymc_model.populations`.
"""
