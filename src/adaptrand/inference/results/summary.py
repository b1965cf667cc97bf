"""The printed summary. Imported on first use, because statsmodels is slow to load."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from adaptrand._text_tables import WIDTH, TextSummary, TextTable
from adaptrand._warn import diverting_warnings
from adaptrand.inference.core import Fit
from adaptrand.inference.results.description import Description
from adaptrand.inference.results.drift import suggest_tracking
from adaptrand.inference.results.manuscript import manuscript_table

if TYPE_CHECKING:
    from adaptrand.inference.results.results import Results

_MOST_INTERACTIONS = 12
_ADJUSTED = {
    "max-t": "P-values and intervals hold for all terms at once, by max-t.",
    "holm": "P-values hold for all terms at once by Holm's method, and intervals by Bonferroni's.",
}


def format_row(*values: float) -> list[str]:
    """A row's estimate, error and limits in one format, with three digits or more of the error."""
    sizes = np.abs([value for value in values if np.isfinite(value) and value])
    scale = values[1] if values[1] > 0 else sizes.max(initial=0) or 1
    places = max(4, 2 - int(np.floor(np.log10(scale))))
    form = f".{places}f" if places <= 7 and sizes.max(initial=0) < 1e10 else ".3e"
    return [format(value, form) for value in values]


def _interactions(results: "Results") -> list[str]:
    stems = results.basis.fit.contrasts.stems or []
    live = (results.bse > 0).tolist()
    compared = [stem for stem, has_interval in zip(stems, live, strict=False) if has_interval]
    terms = [stem for stem in dict.fromkeys(compared) if compared.count(stem) > 1]
    if not 0 < len(terms) <= _MOST_INTERACTIONS or results.basis.fit.estimate.folds:
        return []
    with diverting_warnings(lambda *_: None):  # the table shows which terms are left out
        chances = {term: results.interaction_test(term).pvalue for term in terms}
    found = [f"{t}, p {'< 0.001' if p < 0.001 else f'= {p:.3f}'}" for t, p in chances.items()]
    return [f"Interaction, unadjusted: {'; '.join(found)}."]


def summarise(
    results: "Results", alpha: float, adjust: str | None, alternative: str
) -> TextSummary:
    fit = results.basis.fit
    facts = results.basis.description
    is_ratio = fit.effect.ratio is not None
    tidy = results.tidy(alpha, exponentiate=is_ratio, adjust=adjust, alternative=alternative)
    tidy = tidy.drop(columns="p.unadjusted", errors="ignore")
    estimand, ratio = word_scale(fit, fit.contrasts.estimand)
    notes = _notes(results, adjust, alternative)

    summary = TextSummary()
    summary.tables = [
        TextTable(wrap_facts(_about(facts, estimand)), None, f"{facts.estimator} results"),
        TextTable(_rows(tidy), _header(ratio, results.use_t, alpha, alternative), None),
    ]
    advice = suggest_tracking(results.basis)
    summary.extra_txt = "\n".join([*facts.notes, *advice, *notes])
    reported = facts.notes if facts.reported is None else facts.reported
    summary.manuscript = manuscript_table(tidy, facts, estimand, ratio, alpha, [*reported, *notes])
    return summary


def word_scale(fit: Fit, estimand: str) -> tuple[str, str | None]:
    """The estimand on the fit's scale and, if that is a log, the name of a term's exponential."""
    ratio = fit.effect.ratio
    if ratio is None:
        return estimand, None
    are_differences = not fit.contrasts.matrix.sum(axis=1).round(12).any()
    estimand = estimand.replace("average effect", f"{ratio} of means")
    return estimand, ratio if are_differences else "exp(coef)"


def _about(facts: Description, estimand: str) -> dict[str, str]:
    counts = ", ".join(f"{a}: {n}" for a, n in zip(facts.arms, facts.arm_counts, strict=True))
    about = {
        "Outcome:": facts.outcome,
        "Estimand:": estimand,
        "Population:": facts.population,
        "Covariance:": facts.cov_type,
        "Units (N):": str(sum(facts.arm_counts)),
        f"{facts.grouping}:": str(facts.ngroups),
        "Units by arm:": counts,
    }
    if facts.ngroups in (1, sum(facts.arm_counts)):
        del about[f"{facts.grouping}:"]
    if facts.min_propensity is not None:
        about["Smallest propensity:"] = f"{facts.min_propensity:.4g}"
    return about


def wrap_facts(about: dict[str, str]) -> list[list[str]]:
    """The rows of a table of labels and their text."""
    return [
        [label if i == 0 else "", line]
        for label, text in about.items()
        for i, line in enumerate(textwrap.wrap(text, WIDTH - 23) or [""])
    ]


def _header(ratio: str | None, use_t: bool, alpha: float, alternative: str) -> list[str]:
    letter = "t" if use_t else "z"
    tail, low, high = {
        "two-sided": (f"P>|{letter}|", alpha / 2, 1 - alpha / 2),
        "greater": (f"P>{letter}", alpha, 1),
        "less": (f"P<{letter}", 0, 1 - alpha),
    }[alternative]
    estimate = ["coef", "std err"] if ratio is None else [ratio, "se of log"]
    header = ["", *estimate, letter, tail, f"[{low:g}", f"{high:g}]"]
    return [*header, "df"] if use_t else header


def _rows(tidy: pd.DataFrame) -> list[list[str]]:
    rows = []
    for term, value, error, z, p, low, high, *df in tidy.itertuples(index=False):
        value, error, low, high = format_row(value, error, low, high)
        degrees = [f"{round(each, 1):.10g}" for each in df]
        rows.append([term, value, error, f"{z:.3f}", f"{p:.3f}", low, high, *degrees])
    return rows


def _notes(results: "Results", adjust: str | None, alternative: str) -> list[str]:
    """On how to read the table."""
    fit = results.basis.fit
    notes = _interactions(results)
    if adjust:
        notes.append(_ADJUSTED[adjust])
    if alternative != "two-sided":
        notes.append("Tests and intervals are one-sided.")
    used = fit.contrasts.matrix.any(axis=0)
    if (fit.empty & ~fit.thin & used).any():
        notes.append(
            "Contrasts that involve an arm to which nobody was assigned are not estimated."
        )
    if (fit.thin & used).any():
        part = "comparison" if results.basis.description.layout.by is None else "subgroup"
        notes.append(f"A {part} with too few units in some arm has no interval, or no estimate.")
    if (fit.undefined & used).any():
        notes.append("A mean that has no log or logit, or a denominator of 0, gives no estimate.")
    if (fit.terms.variances == 0).any():
        notes.append("A variance estimate of 0 gives no p-value or interval.")
    return notes
