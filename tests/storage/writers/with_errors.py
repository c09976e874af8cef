"""Writes small fits with a set smoothness, robust errors and a bootstrap."""

import sys
from pathlib import Path

import bayesmixed as bm
from tests.storage.writers.further import rows, write
from tests.support.common import quietly

if __name__ == "__main__":
    with quietly():
        robust = bm.Model("y ~ x + s(z, k=6, df=3) + (1 | g)", rows()).reml().robust()
        boosted = bm.Model("y ~ x + s(z, k=6) + (1 | g)", rows()).boost(variance="em")
        write(Path(sys.argv[1]), {"robust": robust, "bootstrap": boosted.bootstrap(10)})
