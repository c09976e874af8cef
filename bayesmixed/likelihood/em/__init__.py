"""Fits by the EM algorithm."""
