import os

os.environ.setdefault("MPLBACKEND", "Agg")
# The test workers already use every core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
