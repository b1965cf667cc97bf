"""Real experiments, which have their own licences and so are kept outside the repository."""

from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


def load(name):
    """Read ``<name>.csv``, or skip the calling test where that file is absent."""
    path = FOLDER / f"{name}.csv"
    if not path.is_file():
        pytest.skip(f"real data is not distributed with adaptrand, and {path} is absent")
    return pd.read_csv(path)
