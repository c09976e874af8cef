"""The likelihood of the variance parameters: exact, or by Laplace's approximation."""
