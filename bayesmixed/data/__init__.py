"""The caller's table, as plain pandas columns."""
