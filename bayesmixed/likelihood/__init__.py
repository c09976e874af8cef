"""Restricted and full maximum likelihood."""
