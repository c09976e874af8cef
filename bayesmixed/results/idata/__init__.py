"""A posterior as ArviZ takes it."""
