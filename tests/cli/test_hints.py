"""Hints can be typed as they are printed."""

import re
from pathlib import Path

import pytest


@pytest.mark.parametrize("treated", ["b", "new drug"])
def test_the_hint_about_the_treated_arms_column(run, treated):
    rows = [f"{i % 7},{treated if i % 5 == 0 else 'a'},0.2" for i in range(500)]
    Path("log.csv").write_text("\n".join(["y,arm,p", *rows]))
    command = "analyze log.csv --formula 'y ~ 1' --arm arm "
    hint = re.search(r"--propensity '?[\w ]+=COLUMN'?", run(command + "--propensity p").err)[0]
    followed = run(command + hint.replace("COLUMN", "p"))
    assert followed.status == 0
    assert "COLUMN" not in followed.err


def test_the_hint_about_a_large_block(run):
    Path("units.csv").write_text("id,age\n" + "".join(f"u{i},{i}\n" for i in range(60)))
    design = "--design SequentialRerandomization --set accept=0.1 "
    run(f"init a.db {design}")
    hint = re.search(r"--set candidates=N", run("assign a.db units.csv").err)[0]
    run(f"init b.db {design}" + hint.replace("N", "600"))
    assert run("assign b.db units.csv").status == 0
