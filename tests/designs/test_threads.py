"""Threads, interruption and progress in the enumeration of a large block."""

import signal
import threading

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand import _progress
from adaptrand._kernels.enumeration import INSTRUCTION_SETS
from adaptrand.designs._rerandomization import block, sequence

X, GROUPS = np.random.default_rng(0).normal(size=(30, 4)).round(1), np.repeat([0, 1], [8, 22])


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(sequence, "MOST_WORK", 0)
    monkeypatch.setattr(block, "THREADED_WORK", 0)
    monkeypatch.setattr(block, "TASK_WORK", 2**16)
    yield
    ar.set_num_threads(None)


@pytest.mark.parametrize("rule", [{"best": 3}, {"accept": 0.05}, {"threshold": 0.7}])
def test_the_draw_does_not_depend_on_threads_or_instruction_set(rule, monkeypatch):
    plans = []
    for name in INSTRUCTION_SETS:
        for threads in (1, 3):
            monkeypatch.setattr(block, "instruction_set", name)
            ar.set_num_threads(threads)
            design = ar.designs.SequentialRerandomization(**rule)
            plans.append(design.assign(X, groups=GROUPS, rng=1))
    for plan in plans[1:]:
        pd.testing.assert_frame_equal(plan, plans[0], check_exact=True)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_does_not_wait_for_running_tasks(monkeypatch):
    release, started, finished = threading.Event(), [], []

    def stuck(*_):
        started.append(True)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        finished.append(release.wait(30))

    ar.set_num_threads(1)
    monkeypatch.setattr(block, "Split", stuck)
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals go to the main thread")
    with pytest.raises(KeyboardInterrupt):
        ar.designs.SequentialRerandomization(best=3).assign(X, groups=GROUPS)
    assert started == [True] and not finished
    release.set()


def test_only_long_calls_show_progress(monkeypatch, capsys):
    design = ar.designs.SequentialRerandomization(threshold=0.7)
    monkeypatch.setattr(_progress, "_PATIENCE_SECONDS", 3600)
    design.assign(X, groups=GROUPS)
    assert not capsys.readouterr().err
    monkeypatch.setattr(_progress, "_PATIENCE_SECONDS", 0)
    design.assign(X, groups=GROUPS)
    assert "Scoring 7.1e+05 assignments" in capsys.readouterr().err


def test_the_number_of_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert ar.get_num_threads() == 5
    ar.set_num_threads(2)
    assert ar.get_num_threads() == 2
    with pytest.raises(ValueError, match="at least 1"):
        ar.set_num_threads(0)
