"""The collapsed sampler."""
