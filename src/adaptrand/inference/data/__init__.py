"""Arguments and formulas, checked once and gathered in a Log."""

from adaptrand.inference.data.arguments import Arguments, Order, Propensity, is_random
from adaptrand.inference.data.attrition import Attrition
from adaptrand.inference.data.chunks import (
    LABELS_REMEDY,
    ChunkColumns,
    Reader,
    names_used,
    read_names,
)
from adaptrand.inference.data.concurrent import find_populations, open_to_all
from adaptrand.inference.data.enrolment import Enrolment, read_enrolment
from adaptrand.inference.data.events import (
    Codings,
    Event,
    as_checked,
    code_levels,
    describe_codes,
    events_by_outcome,
    with_codes,
)
from adaptrand.inference.data.formula import FormulaColumns, read_data
from adaptrand.inference.data.layout import Layout, Population
from adaptrand.inference.data.leaks import leaking_covariate, unsettled
from adaptrand.inference.data.log import Joint, Log, Spent, in_first_run
from adaptrand.inference.data.names import Logged, look_up
from adaptrand.inference.data.own_trials import describe_assignment, write_formula
from adaptrand.inference.data.reading import read_log
from adaptrand.inference.data.replications import Diverged, Replications, agreed, rarely
from adaptrand.inference.data.shares import is_shares, no_chance_remedy, with_checked_shares
from adaptrand.inference.data.timing import Grouping
from adaptrand.inference.data.units import name_policy
from adaptrand.inference.data.unused_levels import remedy_for_empty_arms
