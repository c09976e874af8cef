"""Bases, penalties and constraints: each term turns rows into columns."""
