"""The printed summary. Imported on first use, because statsmodels is slow to load."""

import textwrap

import numpy as np
import pandas as pd

from adaptrand._text_tables import WIDTH, TextSummary, TextTable
from adaptrand.inference.results.description import Description


def _number(value: float) -> str:
    if np.isnan(value):
        return "nan"
    return f"{value:.4f}" if value == 0 or 0.01 <= abs(value) < 1e10 else f"{value:.3e}"


def summarise(tidy: pd.DataFrame, facts: Description, estimand: str, alpha: float) -> TextSummary:
    use_t = "df" in tidy
    counts = ", ".join(f"{a}: {n}" for a, n in zip(facts.arms, facts.arm_counts, strict=True))
    about = {
        "Outcome:": facts.outcome,
        "Estimand:": estimand,
        "Population:": facts.population,
        "Covariance:": facts.cov_type,
        "Units (N):": str(sum(facts.arm_counts)),
        "Groups (T):": str(facts.ngroups),
        "Units by arm:": counts,
    }
    if facts.min_propensity is not None:
        about["Smallest propensity:"] = f"{facts.min_propensity:.4g}"
    top = [
        [label if i == 0 else "", line]
        for label, text in about.items()
        for i, line in enumerate(textwrap.wrap(text, WIDTH - 23) or [""])
    ]

    letter = "t" if use_t else "z"
    header = ["", "coef", "std err", letter, f"P>|{letter}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", *(["df"] if use_t else [])]
    body = [
        [
            *(term, _number(value), _number(error), f"{ratio:.3f}", f"{p:.3f}"),
            *(_number(low), _number(high), *(f"{round(d, 1):.10g}" for d in df)),
        ]
        for term, value, error, ratio, p, low, high, *df in tidy.itertuples(index=False)
    ]

    notes = list(facts.notes)
    if tidy["estimate"].isna().any():
        notes.append("Contrasts that involve an arm which nobody received are not estimated.")
    if (tidy["std.error"] == 0).any():
        notes.append("A variance estimate of 0 gives no p-value or interval.")
    summary = TextSummary()
    summary.tables = [
        TextTable(top, None, f"{facts.estimator} results"),
        TextTable(body, header, None),
    ]
    summary.extra_txt = "\n".join(notes)
    return summary
