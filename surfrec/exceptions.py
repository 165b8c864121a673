"""What surfrec raises and warns with, and how those messages name an option."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

LARGEST = 1e18  # the limit on any given length or noise; the square of a larger one overflows single precision
_commands_running: list[None] = []  # one entry for each, on any thread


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


@contextmanager
def naming_flags(is_command: bool = True) -> Iterator[None]:
    """Have messages name a command's flags, in place of Python's arguments, until the block ends."""
    if is_command:
        _commands_running.append(None)
    try:
        yield
    finally:
        if is_command:
            _commands_running.pop()


def names_flags() -> bool:
    """Tell whether a command is running, so that its user types flags."""
    return bool(_commands_running)


def option(argument: str, value: object = None, *, flag: str | None = None) -> str:
    """Spell an option as the user would type it: `check=False` in Python, and `--no-check` in a command.

    Without a `value` it is only named. Give the `flag` where it does not follow from the argument's name; one
    that ends in `=` is joined to its value, which may then start with a minus.
    """
    if not names_flags():
        return f"`{argument}`" if value is None else f"`{argument}={value!r}`"
    flag = flag or ("--no-" if value is False else "--") + argument.replace("_", "-")
    if value is None or isinstance(value, bool):
        return flag
    parts = value if isinstance(value, list | tuple) else [value]
    text = ",".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)
    return flag + text if flag.endswith("=") else f"{flag} {text}"
