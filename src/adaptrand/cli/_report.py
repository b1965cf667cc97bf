"""A fit as ``adaptrand analyze`` writes it."""

from argparse import Namespace
from collections import Counter

import numpy as np

from adaptrand.cli._messages import printable
from adaptrand.cli._output import Output
from adaptrand.inference import Results


def report(results: Results, arguments: Namespace, output: Output) -> None:
    options = {name: getattr(arguments, name) for name in ("alpha", "adjust", "alternative")}
    if output.format == "text":
        lines = results.summary(**options).as_text().split("\n")
        output.write("\n".join(map(printable, lines)))
    elif output.format == "latex":
        output.write(results.summary(**options).as_latex())
    else:
        tidy, fit = results.tidy(**options), results.basis.fit
        if fit.effect.ratio:
            logs = tidy[["estimate", "conf.low", "conf.high"]].to_numpy()
            tidy[["ratio", "ratio.low", "ratio.high"]] = np.exp(logs)
        # Bonferroni's bound over folds gives no covariance to test with.
        if (stems := fit.contrasts.stems) and not arguments.bonferroni:
            live = Counter(
                stem for stem, error in zip(stems, results.bse, strict=True) if error > 0
            )
            found = {s: float(results.interaction_test(s).pvalue) for s in live if live[s] > 1}
            tidy["p.interaction"] = [found.get(stem, np.nan) for stem in stems]
        output.write_table(tidy)
