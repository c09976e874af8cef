"""A formula's terms, fitted to the rows together."""
