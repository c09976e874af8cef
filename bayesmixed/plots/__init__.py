"""Figures of fits, in matplotlib."""
