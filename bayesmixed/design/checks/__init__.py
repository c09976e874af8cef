"""What the data cannot determine, or seem to mean in another way."""
