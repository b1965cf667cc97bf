"""The estimators of ``adaptrand analyze``, and the flags that each takes."""

import inspect
from argparse import Namespace
from collections.abc import Collection
from typing import Any

from adaptrand import inference
from adaptrand.cli._values import require_number
from adaptrand.cli._wording import as_flag
from adaptrand.inference import Model

MODELS: dict[str, type[Model]] = {
    "aipw": inference.AIPW,
    "ipw": inference.IPW,
    "dim": inference.DifferenceInMeans,
    "lin": inference.FullSampleAdjustment,
    "full-sample": inference.FullSampleAdjustment,
    "cross-fit": inference.CrossFit,
    "adaptive-weights": inference.AdaptiveWeights,
}
ESTIMATORS = ("auto", *MODELS)
#: Flags that are passed on as they are.
SETTINGS = (
    *("learner", "missing", "missing_exog", "n_orders", "normalize", "concurrent"),
    *("incomplete", "rescale", "family", "interact"),
    *("folds", "bonferroni", "allocation", "decay"),
)
#: Flags that name columns.
COLUMNS = ("groups", "strata", "clusters", "order", "weights", "predictions", "by", "per")


def read_settings(arguments: Namespace) -> dict[str, Any]:
    """The model's keywords that need no data. A flag that would do nothing is refused."""
    if arguments.estimator != "auto":  # which refuses them itself, once it has chosen
        _require_taken(arguments, inspect.signature(MODELS[arguments.estimator]).parameters)
    if arguments.cluster_size and not arguments.design:
        raise ValueError("--cluster-size is for replaying a --design. Leave it out.")
    options = {name: getattr(arguments, name) for name in SETTINGS} | {"rng": arguments.seed}
    if arguments.start not in (None, "backfill"):
        options["start"] = require_number(arguments.start, "--start")
    return {name: value for name, value in options.items() if value is not None}


def _require_taken(arguments: Namespace, takes: Collection[str]) -> None:
    for name in (*SETTINGS, *COLUMNS, "start", "seed"):
        if name == "clusters" and arguments.design:
            continue  # the design takes them
        keyword = "rng" if name == "seed" else name
        value = getattr(arguments, name)
        if value is not None and keyword not in takes:
            raise ValueError(
                f"{as_flag(name, value is False)} does not apply to --estimator "
                f"{arguments.estimator}. Leave it out, or choose another estimator."
            )
    if arguments.policy and "policies" not in takes:
        raise ValueError(f"--policy does not apply to --estimator {arguments.estimator}. Use aipw.")


def fit_settings(arguments: Namespace, model: Model | None) -> dict[str, Any]:
    """``cov_type`` and ``use_t``, with ``None`` for the model's default.

    An experiment's ``model`` need not be given, since its default for lin is the command's.
    """
    cov_type = arguments.cov_type
    use_t = arguments.use_t
    if arguments.estimator != "lin":
        return {"cov_type": cov_type, "use_t": use_t}
    if cov_type is None and model is not None:
        has_its_own = arguments.strata or model.default_cov_type == "CR2"
        cov_type = model.default_cov_type if has_its_own else "HC2"
    if use_t is None:
        use_t = bool(arguments.strata) or cov_type is None or cov_type.startswith(("HC2", "CR2"))
    return {"cov_type": cov_type, "use_t": use_t}
