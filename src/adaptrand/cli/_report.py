"""A fit, or a report of interim looks, as the command writes it."""

from argparse import Namespace
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from adaptrand.cli._messages import printable, say
from adaptrand.cli._output import Output
from adaptrand.inference import InterimReport, Results

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


def report(results: Results, arguments: Namespace, output: Output) -> None:
    options = {name: getattr(arguments, name) for name in ("alpha", "adjust", "alternative")}
    if output.format in ("text", "latex"):
        _write_summary(results.summary(**options), output)
    else:
        tidy, fit = _with_ratios(results.tidy(**options), results), results.basis.fit
        # Bonferroni's bound over folds gives no covariance to test with.
        if (stems := fit.contrasts.stems) and not arguments.bonferroni:
            live = Counter(
                stem for stem, error in zip(stems, results.bse, strict=True) if error > 0
            )
            found = {s: float(results.interaction_test(s).pvalue) for s in live if live[s] > 1}
            tidy["p.interaction"] = [found.get(stem, np.nan) for stem in stems]
        output.write_table(tidy)


def report_looks(looks: InterimReport, output: Output) -> None:
    if output.format in ("text", "latex"):
        _write_summary(looks.summary(), output)
        return
    for note in looks.notes:
        say("note", note)
    output.write_table(_with_ratios(looks.tidy(), looks.results[0]))


def _write_summary(summary: "Summary", output: Output) -> None:
    if output.format == "latex":
        output.write(summary.as_latex())
    else:
        output.write("\n".join(map(printable, summary.as_text().split("\n"))))


def _with_ratios(tidy: pd.DataFrame, results: Results) -> pd.DataFrame:
    if results.basis.fit.effect.ratio:
        logs = tidy[["estimate", "conf.low", "conf.high"]].to_numpy()
        with np.errstate(over="ignore"):  # an early look's limit can be very wide
            tidy[["ratio", "ratio.low", "ratio.high"]] = np.exp(logs)
    return tidy
