"""The commands and their flags."""

import re
from argparse import ArgumentParser, BooleanOptionalAction, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from adaptrand._version import __version__
from adaptrand.cli import _changes, _experiments
from adaptrand.cli._analyze import analyze
from adaptrand.cli._estimators import ESTIMATORS
from adaptrand.cli._help import epilog
from adaptrand.cli._interim import monitor
from adaptrand.cli._output import FORMATS
from adaptrand.cli._plan import plan
from adaptrand.experiment import BUILT_IN
from adaptrand.files import DATE_ORDERS
from adaptrand.inference import COV_TYPES
from adaptrand.inference.core import EFFECTS

_NAMES = ", ".join(name for name in BUILT_IN if name != "Clustered")
_SIZE = "with --clusters, give the design each cluster's number of units as the covariate 'size'"
_DESIGN = f"one of {_NAMES}; or the design as JSON, or in a .json file"
_TEXT = "covariates that are categories, though they look like numbers"
_EVENT = "the outcome's level that counts as 1, by label or code; the others count as 0"
_ALTERNATIVES = ("two-sided", "greater", "less")
_REPEATED: dict[str, Any] = {"action": "append", "default": []}
_PAIRS: dict[str, Any] = {"action": "extend", "nargs": "+", "default": [], "metavar": "NAME=VALUE"}
_LEVELS: dict[str, Any] = _PAIRS | {"metavar": "NAME=A,B"}


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter, **options)
        # Before Python 3.14, -1,1 and -1e-3 would be taken for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def seed(text: str) -> int:
    if (value := int(text)) < 0:
        raise ValueError(text)
    return value


def parse(argv: Sequence[str] | None) -> Namespace:
    parser = _build_parser()
    arguments, rest = parser.parse_known_args(argv)
    # Before Python 3.13, argparse loses an optional positional that comes after a flag.
    if rest and getattr(arguments, "table", "") is None and not re.match("-.", rest[0]):
        arguments.table = rest.pop(0)
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return arguments


def _build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="adaptrand",
        description="Plan, run and analyse adaptive experiments.",
        epilog=epilog("adaptrand"),
    )
    parser.add_argument("--version", action="version", version=f"adaptrand {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(
        run: Callable[[Namespace], int | None],
        summary: str,
        file: str | None = "the experiment file",
    ) -> ArgumentParser:
        name = run.__name__.replace("_", "-")
        sub = commands.add_parser(name, help=summary, description=summary, epilog=epilog(name))
        if file is not None:
            sub.add_argument("file", metavar="FILE", help=file)
        sub.set_defaults(run=run)
        return sub

    source = "a data file, - for standard input, or an experiment file"
    _analyze_flags(command(analyze, "estimate treatment effects", source))
    _planning_flags(command(plan, "find a trial's size, or the least effect it can detect", None))
    _init_flags(command(_experiments.init, "start an experiment", "the file to create"))
    _assign_flags(command(_experiments.assign, "assign units to arms"))
    _record_flags(command(_experiments.record, "record or correct outcomes"))
    _monitor_flags(command(monitor, "report on a plan of interim looks", source))
    close = command(_changes.close_arm, "give no more units an arm")
    close.add_argument("label", metavar="ARM", help="an open arm")
    add = command(_changes.open_arm, "add an arm, or open a closed one again").add_argument
    add("label", metavar="ARM", help="its label")
    add("--like", metavar="ARM", help="whose share or prior it takes, if the arms differ in those")
    chances = command(_changes.probabilities, "show each arm's probability for the next unit")
    chances.add_argument("--set", **_PAIRS, help="its covariates, if the design uses any")
    _output_flags(chances, "text")
    export = command(_experiments.export, "write an experiment's log")
    export.add_argument("--outcomes", action="store_true", help="every outcome ever recorded")
    _output_flags(export, "csv")
    command(_experiments.verify, "replay the design; the status is 1 if the record disagrees")
    return parser


def _output_flags(parser: ArgumentParser, default: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=FORMATS, help=f"default: by the suffix of --output, else {default}")
    add("--output", "-o", metavar="PATH", help="write here, not to standard output")


def _reading_flags(parser: ArgumentParser) -> None:
    """One for each field of ``ReadOptions``."""
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--encoding", metavar="NAME", help="text encoding, such as cp1250 or shift_jis")
    add("--delimiter", metavar="CHAR", help="what separates fields: a character, or tab")
    add("--decimal", metavar="MARK", help="the decimal mark: point or comma")
    add("--header-row", metavar="N", type=int, help="line of the column names, counted from 1")
    add("--sheet", metavar="NAME", help="sheet of a workbook, by name or number from 1")
    add("--date-order", choices=DATE_ORDERS, help="how to read a date such as 03/04/2026")
    add(
        "--missing-codes",
        action="append",
        default=[],
        metavar="CODES",
        help="outcomes and covariates that mean missing: -99,Refused or, for one column, y=-99",
    )


def _model_flags(parser: ArgumentParser, default_estimator: str) -> Callable[..., object]:
    """Those that analyze and monitor share. It returns a way to add more on inference."""
    parser.set_defaults(default_of=parser.get_default)  # to write flags out again
    data = parser.add_argument_group("data")
    add = data.add_argument
    add("--formula", help="'y ~ age + sex'; 'y ~ 1' without covariates; 'y1 + y2 ~ age'")
    add(
        "--event",
        **_REPEATED,
        metavar="LEVEL",
        help=f"{_EVENT}. For one of several outcomes, repeatable: COLUMN=LEVEL",
    )
    add(
        "--arm",
        metavar="COLUMN",
        help="the arm that each unit was assigned, or a column for each factor: a,b",
    )
    either = data.add_mutually_exclusive_group().add_argument
    either(
        "--propensity",
        metavar="SPEC",
        help="the assigned arm's probability (p, or 1/3); some arms' (new=p, or a=0.2,b=0.3); "
        "every arm's (p_a,p_b); or shares, for complete randomization within --groups",
    )
    either("--design", help=f"replay it to get the propensities: {_DESIGN}")
    add("--set", **_PAIRS, help="the design's settings")
    add(
        "--concurrent",
        action="store_const",
        const=True,
        help="a probability of 0 means a closed arm: compare arms where both were open",
    )
    add("--groups", metavar="COLUMN", help="blocks whose units were assigned jointly")
    add("--strata", metavar="COLUMNS", help="sites or pairs randomized within: for auto or lin")
    add(
        "--incomplete",
        choices=("raise", "pool", "drop"),
        help="strata that lack an arm (default: auto chooses; otherwise raise)",
    )
    add(
        "--rescale",
        choices=("stratum", "arm"),
        help="where weights are rescaled; arm suits many small strata (default: auto chooses; "
        "otherwise stratum)",
    )
    add(
        "--clusters",
        metavar="COLUMN",
        help="sets of units given one arm: for auto, lin, dim or --design",
    )
    add("--cluster-size", action="store_true", help=_SIZE)
    add("--order", metavar="COLUMN", help="times of assignment, or 'random' (default: row order)")
    add("--weights", metavar="COLUMN", help="fixed weights for a target population")
    add("--arms", metavar="A,B", help="the arms in order (default: sorted)")
    add("--text", metavar="COLUMNS", help=_TEXT)
    add("--missing", choices=("raise", "drop"), help="units with no outcome (default: raise)")
    add("--missing-exog", choices=("raise", "fill"), help="missing covariates (default: raise)")

    add = parser.add_argument_group("estimator").add_argument
    add(
        "--estimator",
        type=str.lower,
        choices=ESTIMATORS,
        default=default_estimator,
        help=f"default: {default_estimator}; auto is advised, and chooses the estimator and "
        "interval by the design",
    )
    add(
        "--family",
        choices=("gaussian", "binomial", "poisson"),
        help="for auto or lin: least squares (default), logistic or Poisson regression",
    )
    add(
        "--interact",
        action=BooleanOptionalAction,
        help="for auto or lin: slopes for each arm (default: unless there are strata)",
    )
    add(
        "--learner",
        choices=("mean", "linear", "tracking"),
        help="default: linear if there are covariates",
    )
    add("--predictions", metavar="SPEC", help="logged predictions: m_a,m_b or a=COLUMN,b=COLUMN")
    add("--start", help="the first group's predictions: backfill (default) or a number")
    add("--n-orders", type=int, metavar="N", help="with --order random, average over N orders")
    add("--folds", type=int, help="for cross-fit (default: 2)")
    add("--bonferroni", action="store_const", const=True, help="for cross-fit")
    add("--allocation", choices=("constant", "two-point"), help="for adaptive-weights")
    add("--decay", type=float, help="for --allocation two-point")
    add("--seed", type=seed, help="for --order random and for cross-fit")

    add = parser.add_argument_group("what to estimate").add_argument
    add("--effect", choices=EFFECTS, default="difference", help="default: difference")
    add("--by", metavar="COLUMN", help="baseline subgroups, with a test of interaction")
    add("--per", metavar="COLUMN", help="a denominator: each arm's total outcome over its total")
    add("--normalize", action="store_const", const=True, help="for ipw: self-normalised weights")
    add(
        "--policy",
        **_REPEATED,
        metavar="NAME=SPEC",
        help="repeatable: a policy to value, as a column of arms (rule=best), one arm (all=b), "
        "or chances (even=a=1/2,b=1/2, or soft=q_a,q_b)",
    )

    add = parser.add_argument_group("inference").add_argument
    add("--reference", metavar="ARM", help="the arm or policy to compare with (default: the first)")
    add(
        "--contrast",
        **_REPEATED,
        help="means, average, pairwise, factorial, or, repeatable, -1,1 or NAME:a=-1,b=1",
    )
    add(
        "--cov-type",
        choices=COV_TYPES,
        help="default: auto chooses; residual for aipw, score for ipw, HC2 for lin (CR2 with "
        "--clusters, and the strata's own with --strata); "
        "after a bandit, use pooled; for a small arm, HC2-BM; for unequal clusters, CR2-IK",
    )
    add(
        "--use-t",
        action=BooleanOptionalAction,
        help="t in place of normal intervals (default: auto chooses; otherwise only for lin, "
        "with HC2, CR2 or --strata)",
    )
    return add


def _analyze_flags(parser: ArgumentParser) -> None:
    add = _model_flags(parser, default_estimator="aipw")
    add("--adjust", choices=("max-t", "holm"), help="make p-values and intervals hold jointly")
    add("--alternative", choices=_ALTERNATIVES, default="two-sided", help="default: two-sided")
    add("--alpha", type=float, default=0.05, help="1 less the intervals' level (default: 0.05)")
    _output_flags(parser, "text")
    _reading_flags(parser)


def _looks_flags(
    parser: ArgumentParser, looks: str = "the number of units at each look; the last is the end"
) -> None:
    add = parser.add_argument_group("a plan of interim looks").add_argument
    add("--looks", metavar="N,N", help=looks)
    add("--alpha", type=float, help="the chance of any false stop (default: 0.05)")
    add("--alternative", choices=_ALTERNATIVES, help="default: two-sided")
    add("--spending", help="obrien-fleming (default), pocock, or Hwang, Shih and DeCani's gamma")
    add(
        "--futility", type=float, metavar="POWER", help="advise a stop below this conditional power"
    )
    add("--benefit", choices=("higher", "lower"), help="the better outcomes (default: higher)")


def _monitor_flags(parser: ArgumentParser) -> None:
    _model_flags(parser, default_estimator="auto")
    _looks_flags(parser)
    add = parser.add_argument_group("the looks that were held").add_argument
    add("--at", metavar="N,N", help="their sizes, if they were not those planned")
    add("--final", action="store_true", help="the trial has ended: the last look takes every unit")
    add(
        "--pending",
        choices=("raise", "drop"),
        default="raise",
        help="units within a look that have no outcome (default: raise)",
    )
    _output_flags(parser, "text")
    _reading_flags(parser)


def _scenario_flags(parser: ArgumentParser) -> None:
    outcomes = parser.add_argument_group("the outcomes that you expect, control first")
    either = outcomes.add_mutually_exclusive_group(required=True).add_argument
    either("--rates", metavar="ARM=RATE,...", help="each arm's chance of a yes")
    either("--means", metavar="ARM=MEAN,...", help="each arm's mean")
    either("--pilot", metavar="FILE", help="a data file of untreated units, to resample")
    add = outcomes.add_argument
    add("--sd", help="with --means, the standard deviation within an arm, or one for each")
    add("--drift", type=float, help="how far every arm's mean moves during the trial")
    add(
        "--covariates",
        metavar="SPEC",
        help="how many; or names, with a number of levels for a factor: age,site=4; or the "
        "pilot's columns",
    )
    add("--explained", type=float, metavar="SHARE", help="of the variance, by the covariates")
    add("--cluster-size", type=int, metavar="N", help="assign whole clusters, of so many units")
    add("--icc", type=float, help="the correlation between two outcomes in a cluster")

    add = parser.add_argument_group("with --pilot").add_argument
    add("--outcome", metavar="COLUMN", help="the outcome")
    add("--add", metavar="EFFECT", help="what treatment adds to it, or ARM=EFFECT for every arm")
    add("--event", **_REPEATED, metavar="LEVEL", help=_EVENT)
    add("--clusters", metavar="COLUMN", help="assign whole clusters, which this column names")
    add("--text", metavar="COLUMNS", help=_TEXT)


def _planning_flags(parser: ArgumentParser) -> None:
    _scenario_flags(parser)
    add = parser.add_argument_group("the trial").add_argument
    add("--design", default="CompleteRandomization", help=f"default: %(default)s; {_DESIGN}")
    add("--set", **_PAIRS, help="the design's settings")
    add("--block-size", type=int, metavar="N", help="for rerandomization: the units in each block")
    add("--delay", type=int, metavar="N", help="units that enrol while one awaits its outcome")
    add("--estimator", type=str.lower, help="auto (default), aipw, ipw, lin or dim")
    add("--effect", choices=EFFECTS, help="the scale of the test (default: difference)")
    _looks_flags(parser, "the looks' sizes in proportion: 1,2,3 for thirds")

    add = parser.add_argument_group("the question").add_argument
    add("--power", type=float, default=0.8, help="default: 0.8")
    add("--n", type=int, help="fix the size, and find the smallest effect")
    add("--arm", help="whose effect is to be found (default: the largest)")
    add("--max-n", type=int, metavar="N", help="the largest size to try (default: 100000)")
    add("--precision", type=float, help="the answer's relative Monte Carlo error (default: 0.03)")
    add("--seed", type=seed, help="to get the same answer again")
    add("--curve", action="store_true", help="write the power curve")
    _output_flags(parser, "text")
    _reading_flags(parser)


def _init_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--design", required=True, help=_DESIGN)
    add("--set", **_PAIRS, help="its settings, such as arms=usual,new block_size=4")
    add("--clusters", metavar="COLUMN", help="assign whole clusters, which this column names")
    add("--cluster-size", action="store_true", help=_SIZE)
    add(
        "--levels",
        **_LEVELS,
        help="the only levels that a covariate may take",
    )
    add(
        "--check-spelling",
        action=BooleanOptionalAction,
        default=True,
        help="refuse an id or level that is almost surely another one mistyped (default: on)",
    )
    add("--seed", type=seed, help="for tests only; by default the seed is secret")
    _looks_flags(parser)


def _id_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--id", help="one unit's id, in place of a file")
    parser.add_argument("--id-column", default="id", metavar="COLUMN", help="default: id")


def _assign_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("table", nargs="?", metavar="UNITS", help="a file of ids and covariates, or -")
    _id_flags(parser)
    add("--set", **_PAIRS, help="with --id, the unit's covariates")
    add("--covariates", metavar="COLUMNS", help="the columns to store (default: all)")
    add("--text", metavar="COLUMNS", help=_TEXT)
    add(
        "--dry-run",
        action="store_true",
        help="show what would be stored; store nothing, show no arm",
    )
    add(
        "--confirm",
        **_REPEATED,
        metavar="TEXT",
        help="repeatable: accept this id or level, though it resembles another or was not declared",
    )
    add("--arm-only", action="store_true", help="hide groups and probabilities from staff")
    _output_flags(parser, "text")
    _reading_flags(parser)


def _record_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("table", nargs="?", metavar="OUTCOMES", help="a file of ids and outcomes, or -")
    _id_flags(parser)
    either = parser.add_mutually_exclusive_group().add_argument
    either("--y", metavar="VALUE", help="with --id, the unit's outcome: a number, yes or no")
    either("--withdraw", action="store_true", help="with --id, take its outcome back")
    add("--y-column", default="y", metavar="COLUMN", help="default: y")
    add("--event", metavar="LEVEL", help=f"with a file, {_EVENT}")
    parser.set_defaults(text=None)
    _reading_flags(parser)
