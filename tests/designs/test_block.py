"""The half-block tables against every imbalance computed in NumPy."""

import numpy as np
import pytest

from adaptrand._kernels.listed import with_ties
from adaptrand.designs._allocation import all_assignments
from adaptrand.designs._rerandomization import block as block_module
from adaptrand.designs._rerandomization import selection
from adaptrand.designs._rerandomization.block import Block

pytestmark = pytest.mark.parametrize("kernel", ["portable", "avx2", "avx512"], indirect=True)
COUNTS = (10, 10)


@pytest.fixture(scope="module", params=["normal", "binary", "line", "far", "mirrored"])
def scored(request):
    rng = np.random.default_rng(0)
    w = {
        "normal": rng.normal(size=(20, 4)),
        "binary": rng.integers(2, size=(20, 2)) * 0.3,
        "line": rng.normal(size=(20, 1)),
        "far": rng.normal(size=(20, 3)),
        "mirrored": rng.normal(size=(20, 2)),
    }[request.param]
    offset = np.full(w.shape[1], {"far": 300.0, "mirrored": 0.0}.get(request.param, 0.1))
    arm = all_assignments(COUNTS)
    values = ((offset + (2 * arm - 1) @ w) ** 2).sum(axis=1)
    return Block(np.stack([-w, w], axis=1), offset, COUNTS), arm, values


@pytest.mark.parametrize("share", [1e-4, 0.01, 0.6])
@pytest.mark.parametrize("kept_bytes", [0, 2**30])
def test_accepted_set(kernel, scored, share, kept_bytes, monkeypatch):
    monkeypatch.setattr(block_module, "TASK_WORK", 50_000)
    monkeypatch.setattr(block_module, "KEPT_BYTES", kept_bytes)
    block, arm, values = scored
    block = Block(block.terms, block.offset, COUNTS)
    cut = with_ties(np.quantile(values, share))
    sweep, expected = block.sweep(cut, cut), arm[values <= cut]
    assert np.array_equal(block.cell_counts(sweep)[:, 1], expected.sum(axis=0))
    listed, bits = block.accepted(sweep, cut, np.arange(sweep.below)), 2 ** np.arange(20)
    assert np.array_equal(np.sort(listed @ bits), np.sort(expected @ bits))


@pytest.mark.parametrize(("capacity", "confidence"), [(2**21, 3), (256, 3), (256, 0)])
def test_kth_smallest(kernel, scored, capacity, confidence, monkeypatch):
    # Little room forces many rounds, and no confidence forces brackets that miss.
    monkeypatch.setattr(selection, "CAPACITY", capacity)
    monkeypatch.setattr(selection, "CONFIDENCE", confidence)
    block, _, values = scored
    values = np.sort(values)
    edge = int(np.searchsorted(values, with_ties(values[20_000])))
    for k in (1, 7, 1848, edge, edge + 1, 100_000, len(values)):
        found = selection.kth_smallest(block, k)
        assert found == pytest.approx(values[k - 1], rel=1e-11, abs=1e-14)
        if k < 5000:
            assert block.smallest(k) == pytest.approx(values[k - 1], rel=1e-11, abs=1e-14)
