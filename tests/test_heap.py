"""Large buffers are reused, and not faulted in anew for every call."""

import platform
import subprocess
import sys

import pytest

COUNT_FAULTS = """
import resource, runpy, sys
if sys.argv[2] == "reuse":
    runpy.run_path(sys.argv[1])["reuse_large_blocks"]()
for _ in range(3):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    blocks = [b"x" * 2**20 for _ in range(30)]
    del blocks
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc works this way")
def test_freed_blocks_keep_their_pages():
    from torchiva import heap

    command = [sys.executable, "-c", COUNT_FAULTS, heap.__file__]
    plain, reused = (int(subprocess.check_output([*command, how])) for how in ("plain", "reuse"))
    assert reused < plain / 10
