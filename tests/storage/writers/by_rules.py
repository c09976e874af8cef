"""Writes a small fit with an integration error."""

import sys
from pathlib import Path

import bayesmixed as bm
from tests.storage.writers.further import rows, write

if __name__ == "__main__":
    fit = bm.Model("n ~ x + (1 | g)", rows(), "poisson").ml(rule="qmc")
    write(Path(sys.argv[1]), {"qmc": fit})
