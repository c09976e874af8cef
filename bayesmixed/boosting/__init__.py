"""Componentwise likelihood boosting."""
