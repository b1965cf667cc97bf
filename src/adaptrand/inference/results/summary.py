"""The printed summary. Imported on first use, because statsmodels is slow to load."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from adaptrand._text_tables import WIDTH, TextSummary, TextTable
from adaptrand._warn import diverting_warnings
from adaptrand.inference.results.manuscript import manuscript_table

if TYPE_CHECKING:
    from adaptrand.inference.results.results import Results

_MOST_INTERACTIONS = 12
_ADJUSTED = {
    "max-t": "P-values and intervals hold for all terms at once, by max-t.",
    "holm": "P-values hold for all terms at once by Holm's method, and intervals by Bonferroni's.",
}


def _numbers(*values: float) -> list[str]:
    """A row's estimate, error and limits in one format, with three digits or more of the error."""
    sizes = np.abs([value for value in values if np.isfinite(value) and value])
    scale = values[1] if values[1] > 0 else sizes.max(initial=0) or 1
    places = max(4, 2 - int(np.floor(np.log10(scale))))
    form = f".{places}f" if places <= 7 and sizes.max(initial=0) < 1e10 else ".3e"
    return [format(value, form) for value in values]


def _interactions(results: "Results") -> list[str]:
    stems, live = results.basis.fit.contrasts.stems or [], (results.bse > 0).tolist()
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
    fit, facts, *_ = results.basis
    use_t, ratio, estimand = results.use_t, fit.effect.ratio, fit.contrasts.estimand
    tidy = results.tidy(alpha, exponentiate=bool(ratio), adjust=adjust, alternative=alternative)
    tidy = tidy.drop(columns="p.unadjusted", errors="ignore")
    if ratio:
        estimand = estimand.replace("average effect", f"{ratio} of means")
        if fit.contrasts.matrix.sum(axis=1).round(12).any():
            ratio = "exp(coef)"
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
    top = [
        [label if i == 0 else "", line]
        for label, text in about.items()
        for i, line in enumerate(textwrap.wrap(text, WIDTH - 23) or [""])
    ]

    letter = "t" if use_t else "z"
    tail, limits = {
        "two-sided": (f"P>|{letter}|", (alpha / 2, 1 - alpha / 2)),
        "greater": (f"P>{letter}", (alpha, 1)),
        "less": (f"P<{letter}", (0, 1 - alpha)),
    }[alternative]
    header = ["", ratio or "coef", "se of log" if ratio else "std err", letter, tail]
    header += [f"[{limits[0]:g}", f"{limits[1]:g}]", *(["df"] if use_t else [])]
    body = []
    for term, value, error, z, p, low, high, *df in tidy.itertuples(index=False):
        shown, degrees = _numbers(value, error, low, high), (f"{round(d, 1):.10g}" for d in df)
        body.append([term, *shown[:2], f"{z:.3f}", f"{p:.3f}", *shown[2:], *degrees])

    notes = [*_interactions(results), *([_ADJUSTED[adjust]] if adjust else [])]
    if alternative != "two-sided":
        notes.append("Tests and intervals are one-sided.")
    used = fit.contrasts.matrix.any(axis=0)
    if (fit.empty & ~fit.thin & used).any():
        notes.append(
            "Contrasts that involve an arm to which nobody was assigned are not estimated."
        )
    if (fit.thin & used).any():
        notes.append("A subgroup with too few units in some arm has no interval, or no estimate.")
    if (fit.undefined & used).any():
        notes.append("A mean that has no log or logit, or a denominator of 0, gives no estimate.")
    if (tidy["std.error"] == 0).any():
        notes.append("A variance estimate of 0 gives no p-value or interval.")
    summary = TextSummary()
    summary.tables = [
        TextTable(top, None, f"{facts.estimator} results"),
        TextTable(body, header, None),
    ]
    summary.extra_txt = "\n".join([*facts.notes, *notes])
    reported = [*(facts.notes if facts.reported is None else facts.reported), *notes]
    summary.manuscript = manuscript_table(tidy, facts, estimand, ratio, alpha, reported)
    return summary
