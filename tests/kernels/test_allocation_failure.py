"""Requests that no machine can grant come back as MemoryError."""

import subprocess
import sys

import numpy as np
import pytest

from adaptrand._kernels.enumeration import Split


def test_tables_beyond_any_memory():
    terms, size = np.zeros((124, 2, 1)), 465_428_353_255_261_088  # 62 choose 31
    with pytest.raises(MemoryError, match="smaller block"):
        Split(terms, np.zeros(1), (31, 31), size, (31, 31), size)


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space through /proc")
def test_a_block_under_a_memory_limit_fails_cleanly_and_the_next_one_works():
    script = """
import resource, numpy as np, adaptrand as ar
ar.set_num_threads(1)
design, x = ar.designs.SequentialRerandomization(best=7), np.random.default_rng(0).random((40, 30))
design.assign(x[:20])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, resource.RLIM_INFINITY))
try:
    design.assign(x)
except MemoryError as error:
    print(error)
print(len(design.assign(x[:8])))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split("\n")[:2] == [
        "Out of memory while enumerating a block. Use a smaller block.",
        "8",
    ], done.stderr
