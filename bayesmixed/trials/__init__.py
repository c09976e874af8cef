"""Responses that were not observed: those of missing visits, and those of a trial yet to be run."""
