"""Jumps between the modes of selection."""
