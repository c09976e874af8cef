"""Predictions for given rows."""
