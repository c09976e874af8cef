"""A design with other rows, other bases or fewer terms."""
