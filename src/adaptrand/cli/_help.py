"""What ``--help`` prints below the flags: examples, and the designs' settings."""

import inspect
import textwrap

from adaptrand.cli._wording import as_typed
from adaptrand.experiment import BUILT_IN

EXAMPLES = {
    "plan": [
        "--rates usual=0.3,new=0.5 --power 0.9",
        "--means usual=10,new=12 --sd 4 --n 200",
        "--means 0,0.5 --sd 1 --cluster-size 20 --icc 0.05",
        "--rates 0.3,0.5 --design Thompson --set floor=0.2 batch=20 --looks 1,2,3 --delay 20",
    ],
    "init": [
        "trial.db --design PocockSimon --set arms=usual,new covariates=site",
        "blocks.db --design PermutedBlocks --set block_size=4 --levels site=North,South",
        "schools.db --design CompleteRandomization --clusters school",
    ],
    "assign": [
        "trial.db week1.csv --dry-run",
        "trial.db week1.csv --output plan.csv",
        "trial.db --id P017 --set site=North age=40 --arm-only",
        "trial.db --id P018 --set site=north age=52 --confirm north",
    ],
    "record": ["trial.db outcomes.csv", "trial.db --id P017 --y 4.2"],
    "monitor": [
        'trial.db --formula "y ~ age"',
        'data.csv --formula "y ~ age" --arm arm --looks 100,200,300',
    ],
    "close-arm": ["trial.db low"],
    "open-arm": ["trial.db high"],
    "probabilities": ["trial.db --set site=North"],
    "export": ["trial.db --output log.csv"],
    "verify": ["trial.db"],
    "analyze": [
        'trial.db --formula "y ~ age" --estimator auto --missing drop',
        'data.csv --formula "y ~ age" --arm arm --strata site --estimator auto',
        'data.csv --formula "y ~ age + site" --arm arm --propensity p --order time',
        'data.csv --formula "y ~ 1" --arm arm --propensity 1/2 --estimator ipw',
    ],
}
_COMMON = ("arms", "covariates")


def epilog(command: str) -> str:
    """For one command or, with any other name, for the program."""
    chosen = {name: lines[:1] for name, lines in EXAMPLES.items()}
    if command in EXAMPLES:
        chosen = {command: EXAMPLES[command]}
    else:
        chosen["assign"] = EXAMPLES["assign"][1:2]
    text = "\n  adaptrand ".join(
        ["examples:", *(f"{name} {line}" for name, lines in chosen.items() for line in lines)]
    )
    return f"{text}\n\n{_settings()}" if command in ("plan", "init", "analyze") else text


def _settings() -> str:
    lines = ["designs, and their settings for --set with any defaults:"]
    rows = {"every design": "arms=0,1 covariates"}
    for name, design in BUILT_IN.items():
        own = [p for p in inspect.signature(design).parameters.values() if p.name not in _COMMON]
        if name != "Clustered":
            rows[name] = " ".join(
                p.name if p.default in (None, p.empty) else f"{p.name}={_default(p.default)}"
                for p in own
            )
    for name, settings in rows.items():
        lines += textwrap.wrap(f"  {name:<27}{settings}", 79, subsequent_indent=" " * 29)
    return "\n".join(lines)


def _default(value: object) -> str:
    return "2/3" if value == 2 / 3 else as_typed(value)
