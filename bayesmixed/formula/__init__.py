"""Formula text to term records."""
