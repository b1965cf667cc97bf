"""Long columns take shortcuts, which must give what short ones give."""

import numpy as np
import pandas as pd
import pytest

from adaptrand.files import read_file


def test_long_columns_are_read_exactly(tmp_path):
    rng, n = np.random.default_rng(0), 12_000
    short, long = rng.normal(0, 1e4, n).round(9), rng.normal(size=n) * 1e-7
    arm = rng.choice(["b", "a, c", "", "10"], n)
    pd.DataFrame({"short": short, "long": long, "arm": arm}).to_csv(tmp_path / "a.csv", index=False)
    table = read_file(tmp_path / "a.csv")
    np.testing.assert_array_equal(table.numbers("short"), short)
    np.testing.assert_array_equal(table.numbers("long"), long)
    assert table.labels("arm").fillna("").tolist() == arm.tolist()


@pytest.mark.parametrize("other", ["treated.", "\uff54reated"])
def test_a_stray_mark_makes_no_new_arm(tmp_path, other):
    (tmp_path / "a.csv").write_text(f"arm,y\ntreated,1\nA+,2\nA-,2\n{other},3\n", "utf-8")
    with pytest.raises(ValueError, match="'treated' at line 2 and .* at line 5"):
        read_file(tmp_path / "a.csv").labels("arm")


@pytest.mark.parametrize("labels", [["007", "7", "08"], ["1.10", "1.1", "2"], ["TRUE", "FALSE"]])
def test_few_labels_in_a_long_file_stay_as_written(tmp_path, labels):
    cells = labels * 6_000
    (tmp_path / "a.csv").write_text("site,y\n" + "".join(f"{cell},1\n" for cell in cells))
    assert read_file(tmp_path / "a.csv").labels("site", ids=True).tolist() == cells
