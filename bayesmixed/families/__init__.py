"""Response distributions: one file for each family, and one protocol that they all meet."""
