"""Checked data and terms, frozen into one design."""
