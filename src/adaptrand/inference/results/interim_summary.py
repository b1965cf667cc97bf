"""The printed report of interim looks. Imported on first use: statsmodels is slow to load."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from adaptrand._text_tables import TextSummary, TextTable
from adaptrand.inference.results.summary import format_row, word_scale, wrap_facts
from adaptrand.monitoring import InterimPlan

if TYPE_CHECKING:
    from adaptrand.inference.results.interim import InterimReport

_SPENDING = {"obrien-fleming": "O'Brien-Fleming", "pocock": "Pocock"}
_SIDES = {"two-sided": "two-sided", "greater": "one-sided (greater)", "less": "one-sided (less)"}
_ADVICE = {
    "continue": "continue. No boundary is crossed at look {look}.",
    "efficacy": "stop for efficacy. The boundary was crossed at look {look}.",
    "harm": "stop for harm. The boundary was crossed at look {look}.",
    "futility": "consider stopping for futility. Conditional power is too low at look {look}.",
    "inconclusive": "inconclusive. It has ended with no boundary crossed.",
}


def summarise_looks(report: "InterimReport") -> TextSummary:
    latest = report.results[-1].basis
    estimand, ratio = word_scale(latest.fit, report.estimand)
    table = report.tidy(exponentiate=ratio is not None)
    about = {
        "Outcome:": latest.description.outcome,
        "Estimand:": estimand,
        "Analysis:": _describe_analysis(report),
        **_describe_plan(report.plan),
    }
    header = ["n", ratio or "coef", "[low", "high]", "z", "bound", "power", "decision"]

    summary = TextSummary()
    summary.tables = [TextTable(wrap_facts(about), None, "Interim report")]
    for term, own in table.groupby("term", sort=False):
        rows = [_row(row) for row in own.to_dict("records")]
        # Plain text shows the title, and LaTeX and CSV the header's first cell.
        summary.tables.append(TextTable(rows, [str(term), *header], str(term), gap=2))
    advice = [
        f"{term}: {_ADVICE[decision].format(look=look)}"
        for term, look, decision in report.decisions.itertuples()
    ]
    summary.extra_txt = "\n".join([*advice, *report.notes, *_how_to_read(report)])
    return summary


def _describe_analysis(report: "InterimReport") -> str:
    """The advised analysis may differ between looks."""
    used = (results.basis.description for results in report.results)
    return ", then ".join(dict.fromkeys(f"{facts.estimator} ({facts.cov_type})" for facts in used))


def _describe_plan(plan: InterimPlan) -> dict[str, str]:
    if isinstance(plan.spending, str):
        spending = _SPENDING[plan.spending]
    else:
        spending = f"Hwang-Shih-DeCani ({plan.spending:g})"
    better, other = ("higher", "lower") if plan.higher_is_better else ("lower", "higher")
    about = {
        "Planned looks:": ", ".join(map(str, plan.looks)),
        "Alpha:": f"{plan.alpha:g}, {_SIDES[plan.alternative]}, {spending} spending",
        "Benefit:": f"a {better} estimate; the plan's benefit='{other}' turns that",
    }
    if plan.futility is not None:
        about["Futility:"] = f"conditional power below {plan.futility:g}, not binding"
    return about


def _row(row: dict[Hashable, Any]) -> list[str]:
    numbers = (row[name] for name in ("estimate", "std.error", "conf.low", "conf.high"))
    estimate, _, low, high = format_row(*numbers)
    power = row["conditional.power"]
    return [
        f"look {row['look']}",
        str(row.get("n.concurrent", row["n"])),
        estimate,
        low,
        high,
        f"{row['z']:.3f}",
        f"{row['boundary']:.3f}",
        "" if math.isnan(power) else f"{power:.2f}",
        row["decision"],
    ]


def _how_to_read(report: "InterimReport") -> list[str]:
    table = report.tidy()
    notes = [
        f"The {100 * (1 - report.plan.alpha):.10g}% intervals hold at all looks at once, each for "
        "the units so far. Power is the chance of ending past the last boundary, if the estimate "
        "is the true effect."
    ]
    if (n_terms := table["term"].nunique()) > 1:
        notes.append(f"The {n_terms} terms share alpha equally, by Bonferroni's rule.")
    if report.results[-1].basis.description.layout.by is not None:
        notes.append("n counts the units of all subgroups together.")
    if "n.concurrent" in table:
        notes.append("Each term's n counts the units to which its arms were all open.")
    if (report.decisions["decision"].isin(["efficacy", "harm", "futility"])).any():
        notes.append("An estimate that stops a trial tends to be too extreme. Report its interval.")
    return notes
