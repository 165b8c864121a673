"""What surfrec raises and warns with."""

import warnings

LARGEST = 1e18  # of any length or noise that is given. The square of a larger one overflows single precision


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class NothingSeenError(InputError):
    """No measurement falls on the grid. The arguments are the names of the data, if those are known."""

    def __str__(self) -> str:
        names = ", ".join(dict.fromkeys(self.args))
        message = "no measurement falls on the grid. Check the coordinates and the CRS."
        return f"{names}: {message}" if names else message


class SurfrecWarning(UserWarning):
    """Something about the input or the result that its user should know."""


def warn(message: str) -> None:
    warnings.warn(message, SurfrecWarning, stacklevel=3)
