"""Where the samplers start."""
