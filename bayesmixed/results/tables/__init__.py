"""Tables of a fit's terms."""
