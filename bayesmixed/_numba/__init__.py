"""All that touches numba's internals, which is why pyproject.toml bounds its version above."""
