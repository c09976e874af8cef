"""The results that users hold: thin fronts over `results`, `evaluation` and `plots`."""
