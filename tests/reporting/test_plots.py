import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import adaptrand as ar
from adaptrand.exceptions import EmptyArmWarning
from tests.reporting.fits import ARMS, LOG, fits, trial

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def results():
    return ar.AIPW.from_formula("y ~ x", trial(3000), **LOG).fit()


@pytest.mark.parametrize("kind", ["ipw", "welch", "bonferroni", "streaming"])
def test_estimates(kind):
    results = fits()[kind]
    ax = results.plot(alpha=0.1)
    assert_array_equal(ax.lines[0].get_xdata(), results.params)
    assert_array_equal(np.array(ax.collections[0].get_segments())[..., 0], results.conf_int(0.1))
    assert "90%" in ax.get_xlabel()


def test_a_contrast_without_an_estimate_keeps_its_row():
    data = trial()
    with pytest.warns(EmptyArmWarning):
        results = ar.IPW(data["y"], data["arm"], 0.25, arms=[*ARMS, "none"]).fit()
    (note,) = results.plot().texts
    assert (note.get_text(), note.get_position()[1]) == ("not estimated", 2)


def test_the_ellipse_is_for_the_chosen_pair():
    results = fits()["ipw"]
    pair = list(results.params.index[[2, 0]])
    gaps = results.plot("region", terms=pair).patches[0].get_xy() - results.params[pair].to_numpy()
    inverse = np.linalg.inv(results.cov_params().loc[pair, pair])
    assert_allclose(((gaps @ inverse) * gaps).sum(axis=1), stats.chi2.isf(0.05, 2))
    with pytest.raises(ValueError, match="two contrasts, not 3"):
        results.plot("region")


def test_propensities_from_a_plan_a_fit_and_a_log():
    design = ar.designs.Efron()
    plan = design.assign(n=40, rng=1)
    for source in (plan, ar.IPW(np.arange(40) % 7, plan["arm"], design).fit()):
        assert_array_equal(ar.plots.propensities(source).lines[1].get_ydata(), plan["p_1"])
    (binned,) = ar.plots.propensities(plan, bins=10, arms=[1]).lines
    assert_allclose(binned.get_ydata(), plan["p_1"].to_numpy().reshape(10, 4).mean(axis=1))
    received = ar.IPW(np.arange(40), plan["arm"], plan["propensity"]).fit().plot("propensities")
    assert_array_equal(received.lines[1].get_ydata(), plan["p_1"].where(plan["arm"] == 1))
    experiment = ar.Experiment.create(design, rng=1)
    experiment.assign(range(9), {"p_income": np.arange(9)})
    assert len(ar.plots.propensities(experiment.log()).lines) == 2


def test_many_arms_make_a_heat_map():
    plan = ar.designs.Bernoulli(arms=range(34)).assign(n=500, rng=1)
    mesh = ar.plots.propensities(plan).collections[0].get_array()
    assert_allclose(mesh, np.full((34, 200), 1 / 34))


def test_conf_seq(results):
    ax, table = results.plot("conf_seq", alpha=0.1), results.conf_seq(0.1).dropna()
    for j, (_, band) in enumerate(table.groupby("term", sort=False)):
        t, estimate = ax.lines[j].get_data()
        assert (len(t), t[0], t[-1]) == (2000, band["t"].min(), 3000)
        band = band.set_index("t").loc[t]
        assert_allclose(estimate, band["estimate"])
        outline = ax.collections[j].get_paths()[0].vertices[:, 1]
        assert_allclose(np.unique(outline), np.unique(band[["conf.low", "conf.high"]]))
    with pytest.raises(ValueError, match="not started"):
        fits()["ipw"].plot("conf_seq")


def test_balance(results):
    *lines, _ = results.plot("balance").lines
    by_arm = results.diagnostics().balance.groupby("arm", sort=False)
    for (_, table), raw, weighted in zip(by_arm, lines[::2], lines[1::2], strict=True):
        assert_array_equal(raw.get_xdata(), table["raw"])
        assert_array_equal(weighted.get_xdata(), table["weighted"])
    assert len({line.get_marker() for line in lines}) == len(by_arm)
    with pytest.raises(ValueError, match="exog="):
        fits()["ipw"].plot("balance")


def test_violins():
    y = np.arange(40.0)
    outcomes = {0: y, 1: y + 1}
    simulation = ar.simulate(ar.designs.Bernoulli(), outcomes, ["ipw", "aipw"], rng=1)
    ax = simulation.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["ipw", "aipw"]
    assert_allclose([line.get_xdata()[0] for line in ax.lines[:2]], simulation.summary()["bias"])
    errors = simulation.draws.query("estimator == 'ipw'")["estimate"] - 1
    assert_allclose(ax.collections[1].get_segments()[0][:, 0], errors.quantile([0.025, 0.975]))


@pytest.mark.parametrize("kind", ["estimates", "region", "propensities", "conf_seq"])
def test_labels_stay_text_and_style_is_untouched(results, kind):
    before, (figure, ax) = dict(matplotlib.rcParams), plt.subplots()
    assert results.plot(kind, ax) is ax
    assert ax.get_xlabel() and ax.get_ylabel()
    figure.canvas.draw()
    shown = " ".join(text.get_text() for text in figure.findobj(matplotlib.text.Text))
    assert all(label in shown for label in (r"\$x\$", "_hidden", "a_b & <c>"))
    assert dict(matplotlib.rcParams) == before


def test_mistakes(results):
    with pytest.raises(ValueError, match="Did you mean 'region'"):
        results.plot("regions")
    with pytest.raises(ValueError, match="terms: there is no 'b'"):
        results.plot(terms="b")
    with pytest.raises(TypeError, match="simulate"):
        ar.plots.violins(results)
    with pytest.raises(ValueError, match="p_<arm>"):
        ar.plots.propensities(trial())


def test_without_matplotlib():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import adaptrand as ar;"
        "ar.plots.propensities(ar.designs.Efron().assign(n=9))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install matplotlib" in run.stderr
