"""Draws of the PyMC model."""
