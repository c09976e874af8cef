"""The densities of rows and of clusters under each draw."""
