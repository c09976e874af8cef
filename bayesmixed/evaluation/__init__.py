"""Comparison, cross-validation and leave-one-out scores of fits."""
