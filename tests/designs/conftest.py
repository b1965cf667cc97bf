import pytest

from adaptrand._kernels.enumeration import INSTRUCTION_SETS
from adaptrand.designs._rerandomization import block, design, sequence


@pytest.fixture(params=["listed", "portable", "avx2", "avx512"])
def kernel(request, monkeypatch):
    """Sends every block, however small, by a single step down one path of the kernel."""
    monkeypatch.setattr(sequence, "MOST_WORK", 0)
    if request.param != "listed":
        if request.param not in INSTRUCTION_SETS:
            pytest.skip(f"this processor has no {request.param}")
        monkeypatch.setattr(design, "MAX_LISTED_CELLS", 0)
        monkeypatch.setattr(block, "instruction_set", request.param)
    return request.param
