"""The commands behind every figure in the docs. Run one as ``python -m benchmarks.<name>``."""

import os

# These override OpenBLAS's own detection of the processor, which can slow the NumPy peers.
# OpenBLAS reads them when NumPy is first imported, so they go before any benchmark module loads.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)

# NumPy's libraries always get one thread; `timing.use_threads` sets torch's.
for _name in ("OPENBLAS_NUM_THREADS", "PRA_NUM_THREADS"):
    os.environ[_name] = "1"
