import numpy as np
import pytest

import adaptrand as ar
from adaptrand.learners import Custom
from tests.learners.trials import simulate


class Scribbler:
    """Overwrites what it is given, and counts its calls."""

    calls = 0

    def predict_arms(self, exog, arm, endog, new_exog, n_arms):
        self.calls += 1
        for array in (exog, arm, endog, new_exog):
            assert array.base is None
            array[...] = 0
        return np.full((len(new_exog), n_arms), 1000 * self.calls + len(endog))


def test_each_call_gets_its_own_past_and_a_fresh_predictor():
    trial = simulate(0, largest=4)
    predicted = Custom(Scribbler(), growth=1).predict(*trial)
    firsts = trial.starts[1:-1]
    np.testing.assert_array_equal(predicted[firsts, 0], 1000 + firsts)
    np.testing.assert_equal(tuple(trial), tuple(simulate(0, largest=4)))


@pytest.mark.parametrize(
    ("answer", "message"),
    [([1, 2], r"shape \(1, 2\)"), ([["a", "b"]], "real numbers"), ([[1, np.nan]], "for unit 1")],
)
def test_the_answer_is_checked(answer, message):
    class Fixed:
        def predict_arms(self, *past):
            return answer

    _, arm, y, *_ = simulate(1)
    with pytest.raises(ValueError, match=message):
        ar.AIPW(y, arm, 0.5, learner=Fixed()).fit()
