"""Compiled parts that several samplers share."""
