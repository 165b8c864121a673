"""What surfrec raises and warns with."""

import warnings


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class NothingSeenError(InputError):
    """No measurement falls on the grid."""


class SurfrecWarning(UserWarning):
    """Something about the input or the result that its user should know."""


def warn(message: str) -> None:
    warnings.warn(message, SurfrecWarning, stacklevel=3)
