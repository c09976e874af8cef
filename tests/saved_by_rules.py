"""Writes a small fit with an integration error: ``python tests/saved_by_rules.py FOLDER``."""

import sys
from pathlib import Path

from saved_fits import rows, write

import bayesmixed as bm

if __name__ == "__main__":
    fit = bm.Model("n ~ x + (1 | g)", rows(), "poisson").ml(rule="qmc")
    write(Path(sys.argv[1]), {"qmc": fit})
