"""Users' columns, tables, formulas and settings, as checked values."""

from adaptrand._validation.ambiguous import (
    holds_exact_numbers,
    warn_of_exact_codes,
    warn_of_object_codes,
)
from adaptrand._validation.arguments import (
    FEWER_LEVELS,
    as_floats,
    as_frame,
    as_series,
    at_row,
    column,
    first_true,
    input_error,
    name_row,
    plain,
    require_choice,
    require_few_levels,
    require_finite,
    require_levels,
    require_present,
    row_error,
    shared_index,
    suggest,
)
from adaptrand._validation.columns import (
    holds_levels,
    standardise,
    standardise_frame,
    standardise_labels,
)
from adaptrand._validation.contrasts import Contrasts, read_contrasts, read_hypothesis
from adaptrand._validation.covariates import fill_from_past, missing_remedy, read_exog, widest
from adaptrand._validation.foreign import is_foreign_table, to_pandas
from adaptrand._validation.formulas import TOKEN, Matrix, NewLevelError, Side, any_gap, read_formula
from adaptrand._validation.labels import (
    BLANKS,
    arm_codes,
    blank_error,
    group_codes,
    is_blank,
    label_codes,
    may_hold_text,
    require_labels,
    without_blanks,
)
from adaptrand._validation.no_answer import may_be_missing_code, means_missing
from adaptrand._validation.per_arm import (
    NamedColumns,
    is_number,
    match_columns,
    read_table,
    row_inputs,
)
from adaptrand._validation.per_unit import (
    read_arms,
    read_outcome,
    read_times,
    read_weights,
    tied_times,
    time_order,
)
from adaptrand._validation.policies import policy_inputs, read_policy
from adaptrand._validation.propensity import check_table, read_propensity
from adaptrand._validation.settings import (
    allocation_ratio,
    arm_labels,
    column_names,
    in_arm_order,
    is_sequence,
    number_in,
    whole_number,
)
from adaptrand._validation.sizes import MAX_ARMS, require_room
from adaptrand._validation.spellings import are_told_apart
from adaptrand._validation.wording import (
    STREAM_ROW,
    Named,
    Placeholder,
    Wording,
    called,
    either,
    name_column,
    spell,
    worded_by,
)
