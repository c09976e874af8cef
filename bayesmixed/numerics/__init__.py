"""Special functions and sparse factors, which know nothing of models."""
