"""Bases and smoothness that are chosen outside the search for the variances."""
