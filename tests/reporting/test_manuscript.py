"""Summaries and LaTeX tables, as a reader sees them."""

import re
import shutil
import subprocess

import numpy as np
import pytest

import adaptrand as ar
from tests.inference.test_panels import TABLE, trial


def fit(scale=1.0, **options):
    data = trial().assign(y=lambda d: d["y"] * scale)
    return ar.AIPW.from_formula("y ~ x", data, arm="arm", propensity=TABLE, **options).fit()


@pytest.mark.parametrize("scale", [1e-12, 1e-4, 0.02, 1, 1e4, 1e12])
def test_a_row_has_one_format_that_shows_its_numbers(scale):
    results = fit(scale)
    expected = results.tidy().iloc[0][["estimate", "std.error", "conf.low", "conf.high"]].tolist()
    cells = [str(cell.data) for cell in results.summary().tables[1][1]]
    row = next(line for line in results.summary().as_latex().splitlines() if "b vs a" in line)
    in_latex = re.findall(r"\$(.*?)\$", re.sub(r"\\times10\^\{(.*?)\}", r"e\1", row))[:4]
    for shown in [cells[j] for j in (1, 2, 5, 6)], in_latex:
        assert len({("e" in cell, len(cell.partition(".")[2])) for cell in shown}) == 1
        np.testing.assert_allclose(list(map(float, shown)), expected, atol=0.05 * expected[1])


def test_only_grouped_data_show_a_count_of_groups():
    data = trial()
    plain = fit(), ar.DifferenceInMeans(data["y"], data["arm"]).fit()
    assert not any("Groups" in r.summary().as_text() + r.summary().as_latex() for r in plain)
    assert re.search(r"Groups \(T\): +40", fit(groups="block").summary().as_text())
    clustered = ar.FullSampleAdjustment(data["y"], data["arm"], data["x"], clusters=data["block"])
    assert "Clusters: 40" in clustered.fit().summary().as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_table_compiles_with_no_package(tmp_path):
    data = trial().rename(columns={"y": "y_1 %"}).replace({"arm": {"a": "[a] & $"}})
    model = ar.AIPW(data[["y_1 %", "u"]], data["arm"], 1 / 3, by=data["sex"])
    table = model.fit(effect="log-ratio").summary(adjust="holm", alternative="less").as_latex()
    assert "(AIPW)" in table
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "a"], cwd=tmp_path, check=True, capture_output=True
    )
