"""The search for the likelihood's highest peak."""
