"""The caller's table, as plain pandas columns, and the labels and times that they hold."""
