import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import adaptrand as ar
from adaptrand.exceptions import RestrictiveDesignWarning

pytest.importorskip("matplotlib").use("agg")
plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_every_pair_is_drawn_and_the_extreme_ones_are_named():
    x = pd.DataFrame({"x": np.r_[np.arange(10.0), 100, 101]}, index=list("abcdefghijkl"))
    with pytest.warns(RestrictiveDesignWarning):
        check = ar.designs.SequentialRerandomization(accept=0.1).check(x)
    ax, pairs = check.plot(), check.pairs
    for marks, flagged in zip(ax.collections[1:], (False, True), strict=True):
        assert_array_equal(
            marks.get_offsets()[:, 0], pairs["same_arm"][pairs["flagged"] == flagged]
        )
    labels = [label.get_text() for label in ax.get_yticklabels()]
    # The two outliers balance only by being apart.
    assert (labels[0], labels[-1]) == ("k and l", "54 other pairs")
    assert ax.collections[2].get_offsets()[0].tolist() == [0, 0]
    assert ax.lines[0].get_xdata()[0] == pytest.approx(5 / 11)


def test_a_single_pair_on_given_axes():
    check, ax = ar.designs.SequentialRerandomization(accept=1).check([1.0, 2.0]), plt.gca()
    assert ar.plots.same_arm(check, ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0 and 1"]
    with pytest.raises(TypeError, match="check"):
        ar.plots.same_arm(check.pairs)
