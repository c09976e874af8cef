"""Markov chains on any density."""
