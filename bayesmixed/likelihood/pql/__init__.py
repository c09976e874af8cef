"""Penalised quasi-likelihood."""
