"""Labels that look alike are refused only if they are probably one."""

from pathlib import Path

import pytest

ANALYZE = "analyze log.csv --formula 'y ~ 1' --arm arm --estimator dim --format json"


def write(first, second):
    rows = [(first, 1), (second, 4), (first, 3), (second, 10)]
    Path("log.csv").write_text("arm,y\n" + "".join(f"{a},{y}\n" for a, y in rows), "utf-8")


@pytest.mark.parametrize(
    "arms", [("Go", "Go..."), ("Go", "Go\u2026"), ("AA", "Aa"), ("1.1", "1.10")]
)
def test_pairs_that_are_commonly_distinct(run, arms):
    write(*arms)
    assert run(ANALYZE).rows()[0]["estimate"] == pytest.approx(5)


@pytest.mark.parametrize("arms", [("Sign up", "Sign up."), ("BUY", "Buy"), ("1", "1.0")])
def test_other_pairs_need_declaring(run, arms):
    write(*arms)
    assert "--arms" in run(ANALYZE).refusal()
    listed = ",".join(arms)
    assert run(f"{ANALYZE} --arms '{listed}'").rows()[0]["estimate"] == pytest.approx(5)
    assert run(f"{ANALYZE} --arms '{arms[0]},other'").refusal()
