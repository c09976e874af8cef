"""Prior distributions, their defaults, and the selection prior."""
