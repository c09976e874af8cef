"""Long studies of speed and of statistical behaviour. Run them with ``python -m benchmarks``."""
