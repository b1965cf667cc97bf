"""The simulated inputs, what R made of them, and the comparison with our results."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent


def read_input(name):
    return pd.read_csv(FOLDER / "inputs" / f"{name}.csv")


def read_expected(name):
    path = FOLDER / "expected" / f"{name}.csv"
    return pd.read_csv(path, comment="#")


def share_of_block(data):
    """The probability of the arm received, under complete randomization within blocks."""
    in_arm = data.groupby(["block", "arm"])["y"].transform("size")
    return in_arm / data.groupby("block")["y"].transform("size")


def assert_agrees(ours, theirs, quantity=""):
    # NaN must not match NaN: a figure that R did not produce confirms nothing.
    np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=0, equal_nan=False, err_msg=quantity)


def assert_table_agrees(results, expected):
    """Compare every column of the coefficient table with R's rows, matched by term."""
    expected = expected.set_index("term").loc[results.params.index]
    interval = np.asarray(results.conf_int())
    ours = {
        "estimate": results.params,
        "std_error": results.bse,
        "p_value": results.pvalues,
        "conf_low": interval[:, 0],
        "conf_high": interval[:, 1],
    }
    for quantity, values in ours.items():
        assert_agrees(values, expected[quantity], quantity)
