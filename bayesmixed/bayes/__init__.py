"""Priors, the PyMC model and the samplers."""
