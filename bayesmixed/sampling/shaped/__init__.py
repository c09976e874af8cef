"""The shaped sampler."""
