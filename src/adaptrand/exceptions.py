"""Named warnings and errors, so that each can be caught or filtered on its own."""


class AdaptrandWarning(UserWarning):
    """Base class of every warning that adaptrand gives."""


class BlockTooLargeError(ValueError):
    """A block has more assignments than can be enumerated."""


class ImpossibleAssignmentError(ValueError):
    """A recorded assignment is one that the design could not have drawn."""


class EmptyArmWarning(AdaptrandWarning):
    """A declared arm was received by nobody, so its mean cannot be estimated."""


class ZeroVarianceWarning(AdaptrandWarning):
    """A variance estimate is 0, so there is no p-value or interval."""
