"""Plots and other packages' tables of ratios, subgroups, several outcomes and policies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import adaptrand as ar
from adaptrand.exceptions import SmallSubgroupWarning, UndefinedEffectWarning
from adaptrand.plots import _forest
from tests.reporting.fits import LOG, trial

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
plt = pytest.importorskip("matplotlib.pyplot")

DATA = trial(900, ["a", "b", "c"]).assign(
    y=lambda d: d["y"] + 6,
    cured=lambda d: (d["y"] > 7) * 1,
    sex=np.resize(["f", "m"], 900),
    site=np.resize(["$n$", "s", "w"], 900),
    visits=np.resize([1, 2, 3, 4, 5], 900),
)
KINDS = {
    "ratio": {"effect": "log-ratio"},
    "subgroups": {"by": "sex"},
    "outcomes": {"outcome": "y + cured"},
    "per": {"per": "visits"},
    "policies": {"policies": {"old": "a", "new": "b", "mixed": {"b": 0.5, "c": 0.5}}},
    "all": {"outcome": "y + cured", "by": "sex", "per": "visits", "effect": "log-ratio"},
}


def fit(outcome="y", data=DATA, contrast=None, effect="difference", **options):
    model = ar.AIPW.from_formula(f"{outcome} ~ x", data, **LOG, **options)
    return model.fit(contrast, effect=effect)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def labels(ax):
    return [label.get_text().strip() for label in ax.get_yticklabels()]


def limits(ax):
    return np.array(ax.collections[0].get_segments())[..., 0]


def printed(ax, row):
    return [t.get_text() for t in ax.texts if t.xycoords != "axes fraction" and t.xy[1] == row]


def test_ratios_stand_on_a_log_axis_about_one():
    results = fit("cured", effect="log-odds-ratio")
    ax = results.plot()
    assert (ax.get_xscale(), ax.lines[1].get_xdata()[0]) == ("log", 1)
    assert_allclose(ax.lines[0].get_xdata(), np.exp(results.params))
    assert_allclose(limits(ax), np.exp(results.conf_int()))
    assert ax.get_xlabel().startswith("Odds ratio for cured")
    means = fit(contrast="means", effect="log-ratio").plot()
    assert len(means.lines) == 1
    assert "Ratio" not in means.get_xlabel()


def test_each_row_of_a_forest_holds_its_own_term():
    overall, sex, site = fits = [fit("y + cured", by=by) for by in (None, "sex", "site")]
    ax = ar.plots.estimates(fits)
    section = ["Overall", "sex", "f", "m", "site", r"\$n\$", "s", "w"]
    places = [(panel, top) for panel in ax.figure.axes for top in (0, 9)]
    for (ax, top), stem in zip(places, overall.params.index, strict=True):
        assert labels(ax)[top : top + 9] == [stem, *section]
        drawn = dict(zip(*ax.lines[0].get_data()[::-1], strict=True))
        assert drawn[top + 1] == overall.params[stem]
        term = f"{stem} | sex=m"
        assert drawn[top + 4] == sex.params[term]
        shown = printed(ax, top + 4)[0].replace("(", "").replace("to", "").rstrip(")").split()
        expected = [sex.params[term], *sex.conf_int().loc[term]]
        assert_allclose(np.array(shown, float), expected, atol=0.005)
        assert printed(ax, top + 5) == [f"{site.interaction_test(stem).pvalue:.3f}"]


@pytest.mark.parametrize(
    ("contrast", "effect", "subjects"),
    [
        (None, "difference", ["Estimate for y", "Estimate for cured"]),
        ("means", "log-ratio", ["exp(coef) for y", "exp(coef) for cured"]),
        (None, "log-ratio", ["Ratio"]),
    ],
)
def test_outcomes_share_an_axis_only_as_ratios(contrast, effect, subjects):
    results = fit("y + cured", contrast=contrast, effect=effect)
    axes = results.plot().figure.axes
    assert [ax.get_xlabel().partition(",")[0] for ax in axes] == subjects
    drawn = np.concatenate([limits(ax) for ax in axes])
    assert_allclose(drawn if effect == "difference" else np.log(drawn), results.conf_int())


@pytest.mark.parametrize("placed", ["in a grid", "by a layout", "by hand"])
def test_several_outcomes_divide_the_space_of_a_given_ax(placed):
    figure = plt.figure(layout="constrained" if placed == "by a layout" else None)
    neighbour = figure.add_subplot(1, 2, 1)
    ax = figure.add_axes((0.6, 0.1, 0.2, 0.8)) if placed == "by hand" else figure.add_subplot(122)
    assert fit("y + cured").plot(ax=ax) is ax
    figure.canvas.draw()
    below = figure.axes[2]
    assert labels(ax) == ["y", "b vs a", "c vs a"]
    assert labels(below) == ["cured", "b vs a", "c vs a"]
    assert below.bbox.y1 < ax.xaxis.label.get_window_extent().y0
    assert below.bbox.x0 == pytest.approx(ax.bbox.x0)
    assert below.bbox.x0 > neighbour.bbox.x1


@pytest.mark.parametrize(
    ("values", "null", "shown"),
    [
        ((0.996, 0.8, 1.24), 1, "0.996 (0.800 to 1.240)"),
        ((0.9, 0.8, 1.005), 1, "0.900 (0.800 to 1.005)"),
        ((1.2, 1.00002, 1.44), 1, "1.20000 (1.00002 to 1.44000)"),
        ((0.996, 0.5, 1.5), 0, "1.00 (0.50 to 1.50)"),
        ((300, -0.3, 600.3), 0, "300.0 (-0.3 to 600.3)"),
        ((-1e-17, -0.5, 0.5), 0, "0.00 (-0.50 to 0.50)"),
        ((1.00002, np.nan, np.nan), 1, "1.00002 (no interval)"),
    ],
)
def test_printed_numbers_keep_their_side_of_no_effect(values, null, shown):
    assert _forest._describe(values, null) == shown


@pytest.mark.parametrize(("effect", "shown"), [("log-ratio", "0.996"), ("difference", "-0.004")])
def test_a_forest_prints_a_tiny_effect_on_its_side(effect, shown):
    y = np.tile([0.5, 1.5], 10)
    model = ar.DifferenceInMeans([*y, *(0.996 * y)], np.repeat(["a", "b"], 20))
    assert printed(model.fit(effect=effect).plot(numbers=True), 0)[0].split()[0] == shown


def test_hiding_terms_does_not_narrow_simultaneous_intervals():
    results, term = fit(by="sex"), "c vs a | sex=m"
    ax = results.plot(terms=term, simultaneous=True)
    assert_allclose(limits(ax)[0], results.conf_int(simultaneous=True).loc[term])
    assert "simultaneous" in ax.get_xlabel()
    assert_allclose(
        limits(results.plot(terms=term, adjust="holm"))[0], results.conf_int(0.05 / 4).loc[term]
    )


def test_terms_without_an_interval_say_so():
    data = DATA.assign(sex=pd.Categorical(["f"] * 900, ["f", "x"]))
    with pytest.warns(SmallSubgroupWarning):
        results = fit(data=data, by="sex")
    ax = results.plot()
    assert [printed(ax, 1), printed(ax, 3)] == [["no test"], ["not estimated"]]
    assert "(not started)" in results.plot("conf_seq").get_legend().get_texts()[-1].get_text()
    with pytest.warns(UndefinedEffectWarning):
        ax = fit("I(y - 50)", effect="log-ratio").plot()
    ax.figure.canvas.draw()
    assert printed(ax, 0) == ["not estimated"]


def test_fits_that_cannot_share_a_forest_are_refused():
    with pytest.raises(ValueError, match="same outcomes, effect="):
        ar.plots.estimates([fit(), fit(by="sex", effect="log-ratio")])
    with pytest.raises(ValueError, match="same by="):
        ar.plots.estimates([fit(), fit()])


@pytest.mark.parametrize("kind", KINDS)
def test_the_other_plots(kind):
    results = fit(**KINDS[kind])
    pair = list(results.params.index[[0, -1]])
    ax = results.plot("region", terms=pair)
    assert_allclose(np.ravel(ax.lines[0].get_data()), results.params[pair])
    assert ("log ratio" in ax.get_xlabel()) == (results.effect == "log-ratio")
    received = results.plot("propensities", bins=900).lines[0].get_ydata()
    assert_allclose(received, np.where(DATA["arm"] == "a", 1 / 3, np.nan))
    drawn = [line.get_xdata()[0] for line in results.plot("balance").lines[:-1:2]]
    assert_allclose(drawn, fit().diagnostics().balance["raw"])
    if kind in ("subgroups", "outcomes"):
        lines = results.plot("conf_seq", terms=pair).lines[:2]
        assert_allclose([line.get_ydata()[-1] for line in lines], results.params[pair])
    else:
        with pytest.raises(ValueError, match=r"conf_seq .* cannot go with"):
            results.plot("conf_seq")


@pytest.mark.parametrize("kind", KINDS)
def test_tables_show_every_term_on_the_scale_of_params(kind):
    results = fit(**KINDS[kind])
    column = summary_col([results]).tables[0].iloc[:, 0]
    assert all(column[term] == f"{value:.4f}" for term, value in results.params.items())

    stargazer = pytest.importorskip("stargazer.stargazer")
    ar.register_stargazer()
    html = stargazer.Stargazer([results]).render_html()
    for term, value in results.params.items():
        assert f">{term}</td><td>{value:.3f}" in html

    table = pytest.importorskip("maketables").ETable([results], coef_fmt="b:.3f").df
    assert table.iloc[: len(results.params), 0].tolist() == [f"{b:.3f}" for b in results.params]
