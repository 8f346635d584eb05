"""The package's errors and warnings. Each message names the cause and the remedy."""

__all__ = [
    "CollinearityWarning",
    "ConvergenceWarning",
    "CovarianceWarning",
    "DataError",
    "DataWarning",
    "DesignSizeError",
    "DyadicError",
    "DyadicWarning",
    "EstimationError",
    "FoldError",
    "KeywordError",
    "SeparationWarning",
    "SpecificationError",
    "SplitWarning",
    "WeakInstrumentWarning",
]


class DyadicError(ValueError):
    """Base class of the package's errors."""


class DataError(DyadicError):
    """The data, or a file, cannot be used as given."""


class SpecificationError(DyadicError):
    """A formula, a name or an option is wrong."""


class KeywordError(SpecificationError, TypeError):
    """A function has no such keyword."""


class DesignSizeError(DyadicError):
    """The design matrix, or another size, would exceed its limit."""


class FoldError(DyadicError):
    """The network cannot be split into these folds."""


class EstimationError(DyadicError):
    """No estimate exists for these data."""


class DyadicWarning(UserWarning):
    """Base class of the package's warnings."""


class DataWarning(DyadicWarning):
    """Rows were dropped, or the data look suspect."""


class CollinearityWarning(DyadicWarning):
    """Redundant columns were left out of an unpenalised fit."""


class SeparationWarning(DyadicWarning):
    """Some columns predict the outcome perfectly."""


class ConvergenceWarning(DyadicWarning):
    """A solver stopped before it met its tolerance."""


class CovarianceWarning(DyadicWarning):
    """A covariance matrix is indefinite or was repaired, or rests on a single node."""


class SplitWarning(DyadicWarning):
    """A sample split gave no estimate, or an unreliable one."""


class WeakInstrumentWarning(DyadicWarning):
    """The instruments are too weak for the usual intervals."""
