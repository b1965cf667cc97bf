"""Other packages' tables, and notebooks."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import adaptrand as ar
from tests.reporting.fits import ARMS, fits, trial


@pytest.fixture(params=["ipw", "aipw", "welch", "bonferroni", "streaming"])
def results(request):
    return fits()[request.param]


def test_summary_col(results):
    table = summary_col([results], stars=True).tables[0].iloc[:, 0]
    expected = []
    for _, estimate, error, _, p, *_ in results.tidy().itertuples(index=False):
        stars = "*" * sum(p < level for level in (0.1, 0.05, 0.01))
        expected += [f"{estimate:.4f}{stars}", f"({error:.4f})"]
    assert table.tolist() == [*expected, str(results.nobs)]
    assert table.index[-1] == "N"


def test_summary_col_beside_a_regression():
    ols = smf.ols("y ~ x", trial()).fit()
    table = summary_col([fits()["ipw"], ols], model_names=["ours", "ols"]).tables[0]
    assert table.loc["R-squared"].tolist() == ["", f"{ols.rsquared:.4f}"]
    assert table.loc["N", "ours"] == "60"


def test_stargazer(results):
    stargazer = pytest.importorskip("stargazer.stargazer")
    ar.register_stargazer()
    table = stargazer.Stargazer([results])
    assert all(f"({error:.3f})" in table.render_html() for error in results.bse)
    table.show_confidence_intervals(True)
    latex = table.render_latex(escape=True)
    for low, high in results.conf_int().to_numpy():
        assert f"({low:.3f} , {high:.3f})" in latex
    assert f"Observations & {results.nobs} " in latex
    assert ("groups" in latex) == (1 < results.ngroups < results.nobs)
    assert "R^2" not in latex
    assert r"a\_b \& " in latex


def test_maketables(results):
    maketables = pytest.importorskip("maketables")
    shown = "b:.3f \n (se:.3f) [ci95l:.3f, ci95u:.3f] p:.3f"
    cells = maketables.ETable([results], coef_fmt=shown).df.iloc[:, 0]
    for cell, row in zip(cells, results.tidy().to_numpy(), strict=False):
        assert all(f"{value:.3f}" in cell for value in row[[1, 2, 4, 5, 6]])
    below = cells.iloc[len(results.params) :].tolist()
    assert below[0] == str(results.nobs)
    assert set(below[1:]) <= {"-"}


def test_notebooks_show_labels_as_text():
    y = np.arange(30.0)
    design = ar.designs.CompleteRandomization(arms=ARMS)
    simulation = ar.simulate(design, dict.fromkeys(ARMS, y), replications=5, rng=1)
    results = fits()["aipw"]
    summary = results.summary()
    check = ar.designs.SequentialRerandomization(accept=0.5).check({"a_b & <c>": y[:8]})
    for thing in (results, summary, *summary.tables, results.diagnostics(), simulation, check):
        markup = thing._repr_html_()
        assert "a_b &amp; &lt;c&gt;" in markup
        assert "<c>" not in markup
        assert "mathjax_ignore" in markup


@pytest.mark.parametrize(("exact", "word"), [(True, "exact"), (False, "Monte Carlo")])
def test_a_randomization_test_says_whether_it_is_exact(exact, word):
    design, y = ar.designs.CompleteRandomization(), [1, 2, 3, 7, 8, 9]
    test = ar.randomization_test(design, y, [0, 0, 0, 1, 1, 1], exact=exact, draws=99, rng=1)
    assert word in test._repr_html_()
    assert f"<td>{test.pvalue:.4g}</td>" in test._repr_html_()
