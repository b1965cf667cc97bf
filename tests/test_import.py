import subprocess
import sys

import adaptrand as ar

SLOW = ["scipy", "statsmodels", "formulaic", "sklearn", "matplotlib", "joblib", "tqdm", "sqlite3"]


def test_slow_libraries_wait_until_they_are_used():
    script = f"import sys, adaptrand; print([name for name in {SLOW} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_every_export_exists():
    assert all(getattr(ar, name) is not None and name in dir(ar) for name in ar.__all__)
    assert not hasattr(ar, "Experiments")
