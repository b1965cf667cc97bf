import pandas as pd
import pytest

from adaptrand.designs import Custom


def test_the_rule_sees_the_past_and_the_arriving_covariates():
    seen = []

    def rule(history):
        seen.append((list(history.arm), list(history.endog), len(history.exog), history.x["age"]))
        return {"b": 0.25, "a": 0.75}

    design, exog = Custom(rule, arms=("a", "b")), pd.DataFrame({"age": [30, 40, 50]})
    assert design.propensities(list("bab"), exog, endog=[1, 2, 3])["p_b"].tolist() == [0.25] * 3
    assert seen == [([], [], 0, 30), (["b"], [1], 1, 40), (["b", "a"], [1, 2], 2, 50)]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda h: 1 / (3 - h.t), "1.0 at row 2. Every arm needs"),
        (lambda h: [0.5, 0.4], "sum to 1"),
        (lambda h: {0: 0.5, 2: 0.5}, "each of the arms"),
        (lambda h: None, "each of the arms"),
        (lambda h: 0.5 + h.endog.sum(), "Pass outcomes="),
        (lambda h: h.x["age"], "Pass exog"),
        (lambda h: h.arm.fill(0) or 0.5, "read-only"),
    ],
)
def test_a_bad_rule_is_refused(rule, message):
    with pytest.raises(ValueError, match=message):
        Custom(rule).assign(n=3)
