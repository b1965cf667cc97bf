"""Named warnings and errors, so that each can be caught or filtered on its own."""


class AdaptrandWarning(UserWarning):
    """Base class of every warning that adaptrand gives."""


class InputError(ValueError):
    """Bad input, with its place as data.

    Attributes
    ----------
    argument : str or None
        The argument or column at fault.
    row : label or None
        The index label of the first bad row.
    """

    def __init__(self, message: str, argument: str | None = None, row: object = None) -> None:
        super().__init__(message)
        self.argument, self.row = argument, row


class AmbiguousColumnWarning(AdaptrandWarning):
    """A column can be read in two ways that give different numbers, and one was chosen."""


class BlockTooLargeError(ValueError):
    """A block has more assignments than can be enumerated."""


class ImpossibleAssignmentError(InputError):
    """A recorded assignment is one that the design could not have drawn."""


class EmptyArmWarning(AdaptrandWarning):
    """A declared arm was assigned to nobody, so its mean cannot be estimated."""


class ZeroVarianceWarning(AdaptrandWarning):
    """A variance estimate is 0, so there is no p-value or interval."""


class SortedByArmError(InputError):
    """Rows are ordered by arm, so earlier rows are not each unit's past."""


class LeakingCovariateError(InputError):
    """A covariate, subgroup or policy reveals the unit's own arm or outcome."""


class InterleavedGroupsWarning(AdaptrandWarning):
    """Groups overlap in time, so a learner may have been trained on later outcomes."""


class SortedByOutcomeWarning(AdaptrandWarning):
    """Rows are ordered by outcome, so earlier rows are probably not each unit's past."""


class PropensityWeightWarning(AdaptrandWarning):
    """Inverse-propensity weights do not average to 1, so the propensities are probably wrong."""


class DominantUnitsWarning(AdaptrandWarning):
    """A few units or groups carry most of the variance, so intervals may under-cover."""


class FewGroupsWarning(AdaptrandWarning):
    """There are too few groups for normal intervals."""


class VaryingPropensityWarning(AdaptrandWarning):
    """An estimator that assumes constant assignment probabilities met ones that seem to vary."""


class OverfittingWarning(AdaptrandWarning):
    """A regression has so many covariates that its residuals understate the error."""


class LearnerFallbackWarning(AdaptrandWarning):
    """An estimator could seldom or never be fitted, so the running mean made most predictions."""


class TooManyPathsError(ValueError):
    """An experiment has more possible histories than can be listed."""


class ExperimentFileError(ValueError):
    """A file is not an experiment that this release can read, or cannot be used."""


class PositivityWarning(AdaptrandWarning):
    """Some units seem to have had no chance of some arm."""


class ExtremeWeightWarning(PropensityWeightWarning):
    """One unit's inverse-propensity weight is larger than the whole sample."""


class PrefittedLearnerWarning(AdaptrandWarning):
    """A learner arrived fitted and is not refitted, so it may have seen these units' outcomes."""


class InefficientAnalysisWarning(AdaptrandWarning):
    """The analysis is valid, but another call gives a much shorter interval."""


class RestrictiveDesignWarning(AdaptrandWarning):
    """A rerandomized block nearly always, or nearly never, puts some pair in one arm."""


class UndefinedEffectWarning(AdaptrandWarning):
    """A ratio has no value, as when an arm's mean is 0 under a log, or its denominator is 0."""


class SmallSubgroupWarning(EmptyArmWarning):
    """A subgroup is empty, or has too few units in some arm for an interval."""


class StarvedArmWarning(DominantUnitsWarning):
    """The design gave an arm so little chance that its own draws understate its variance."""


class FewEventsWarning(DominantUnitsWarning):
    """An arm that a term relies on saw one outcome only, or very few events."""


class SkewedOutcomeWarning(DominantUnitsWarning):
    """A skewed or rare outcome rests on too few units, so intervals may under-cover."""


class FewDegreesWarning(FewGroupsWarning):
    """A small arm or uneven weights leave fewer degrees of freedom than the interval assumes."""


class SeparationWarning(AdaptrandWarning):
    """A logistic or Poisson regression predicts some outcomes exactly, and has no finite fit."""


class SmallStrataWarning(DominantUnitsWarning):
    """Weights, clusters' sizes or a policy vary within many small strata, which can cause bias."""


class IncompleteStrataWarning(AdaptrandWarning):
    """Strata that lack an arm were left out, so the effect is for the other units."""


class UnequalLossWarning(AdaptrandWarning):
    """The arms lost different shares of their outcomes, so the units that remain may differ."""


class PossibleLeakWarning(AdaptrandWarning):
    """A subgroup or policy follows the arm or an outcome, as if it was settled after assignment."""


class ScenarioWarning(AdaptrandWarning):
    """A simulated trial is unlike the one that you would run, as when a pilot is too small."""


class FileNoteWarning(AdaptrandWarning):
    """Something in a data file was skipped or assumed, such as a title or an encoding."""


class DoubtfulFileWarning(AdaptrandWarning):
    """A column of a data file was left out, or part of the file may have been misread."""
