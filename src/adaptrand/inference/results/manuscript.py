"""A fit as a LaTeX table that is ready for a manuscript. It needs no package."""

import math
from collections.abc import Sequence

import pandas as pd

from adaptrand._escape import latex
from adaptrand.inference.results.description import Description

_ESTIMATORS = {
    "IPW": "inverse-propensity weighting (IPW)",
    "AIPW": "augmented inverse-propensity weighting (AIPW)",
    "DifferenceInMeans": "the difference in means",
    "FullSampleAdjustment": "regression adjustment in each arm (FullSampleAdjustment)",
    "CrossFit": "cross-fitted regression adjustment (CrossFit)",
    "AdaptiveWeights": "adaptively weighted AIPW (AdaptiveWeights)",
}
_ABSENT = "---"


def _numbers(values: Sequence[float], scale: float) -> list[str]:
    """All to the place of the second digit of ``scale``, or the third if its first is 1."""
    finite = [abs(value) for value in values if math.isfinite(value)]
    scale = scale if 0 < scale < math.inf else max(finite, default=0) / 10 or 1
    places = max(0, 1 - math.floor(math.log10(scale / 2)))
    power = math.floor(math.log10(max(finite, default=0) or 1))
    power = power if places > 6 or power > 9 else 0
    places = min(max(0, 1 - math.floor(math.log10(scale / 2)) + power), 12)

    def one(value: float) -> str:
        if not math.isfinite(value):
            return _ABSENT if math.isnan(value) else rf"${'-' * (value < 0)}\infty$"
        return f"${value / 10.0**power:z.{places}f}" + (rf"\times10^{{{power}}}$" if power else "$")

    return list(map(one, values))


def _p_value(p: float) -> str:
    if math.isnan(p):
        return _ABSENT
    return "$<0.001$" if p < 0.001 else f"${p:.3f}$"


def manuscript_table(
    tidy: pd.DataFrame,
    facts: Description,
    estimand: str,
    ratio: str | None,
    alpha: float,
    notes: Sequence[str],
) -> str:
    """With a ``ratio``, ``tidy`` holds ratios, which go without their logs' standard errors."""
    level = rf"{100 * (1 - alpha):.10g}\% CI"
    estimate = ["Estimate", "SE"] if ratio is None else [ratio.capitalize()]
    rows = [["Term", *estimate, level, "$p$"]]
    for term, value, error, _, p, low, high, *_ in tidy.itertuples(index=False):
        scale = error if ratio is None else error * value
        shown_value, shown_low, shown_high, shown_error = _numbers([value, low, high, error], scale)
        estimate = [shown_value, shown_error] if ratio is None else [shown_value]
        interval = _ABSENT if math.isnan(low) else f"({shown_low}, {shown_high})"
        rows.append([latex(term), *estimate, interval, _p_value(p)])
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    counts = ", ".join(f"{a}: {n:,}" for a, n in zip(facts.arms, facts.arm_counts, strict=True))
    notes = [f"{sum(facts.arm_counts):,} units ({counts}).", *notes]
    if facts.ngroups not in (1, sum(facts.arm_counts)):
        notes.insert(1, f"{facts.grouping.removesuffix(' (T)')}: {facts.ngroups:,}.")
    if "df" in tidy and tidy["df"].notna().any():
        ends = dict.fromkeys(f"{round(df, 1):.10g}" for df in (tidy["df"].min(), tidy["df"].max()))
        notes.append(f"Tests and intervals use t with {' to '.join(ends)} degrees of freedom.")
    caption = (
        f"{estimand[0].upper()}{estimand[1:]}, estimated by "
        f"{_ESTIMATORS.get(facts.estimator, facts.estimator)}. Outcome: {facts.outcome}. "
        f"Population: {facts.population}."
    )
    return "\n".join(
        [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{latex(caption)}}}",
            r"\smallskip",
            rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 3)}cr}}",
            *(r"\hline", header, r"\hline", *body, r"\hline"),
            r"\end{tabular}\par\smallskip",
            rf"\parbox{{0.9\linewidth}}{{\footnotesize {latex(' '.join(notes))}}}",
            r"\end{table}",
        ]
    )
