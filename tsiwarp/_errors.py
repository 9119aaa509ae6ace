"""What tsiwarp raises and warns with."""

import warnings


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class TsiwarpWarning(UserWarning):
    """A result is doubtful, or an input was read in a way that you should know about."""


def warn(message: str) -> None:
    warnings.warn(message, TsiwarpWarning, stacklevel=3)
