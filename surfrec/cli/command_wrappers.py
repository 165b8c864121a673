"""Turn functions into commands: give them the shared options, and check their numbers."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from surfrec.cli.options import Options
from surfrec.cli.terminal import Terminal
from surfrec.exceptions import LARGEST, InputError


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `Options` in place of a command's first parameter."""
    shared = [each.replace(kind=each.KEYWORD_ONLY) for each in inspect.signature(Options).parameters.values()]
    _, *own = inspect.signature(command).parameters.values()

    def expanded(**given: Any) -> None:
        options = Options(**{each.name: given.pop(each.name) for each in shared})
        with Terminal(options.quiet).watching() as terminal:
            from surfrec.cli.run import Run
            from surfrec.io.results.folder import owning

            with owning(options.folder_of(command.__name__)):
                command(Run(command.__name__, options, terminal, given), **given)

    declared: Any = functools.wraps(command)(expanded)
    declared.__signature__ = inspect.Signature([*own, *shared])
    declared.__annotations__ = {each.name: each.annotation for each in [*own, *shared]}
    return declared


def with_checked_numbers(command: Callable[..., None]) -> Callable[..., None]:
    """Refuse what a script may pass for a number, and no option can use. A limit may be infinite, but not negative."""

    @functools.wraps(command)
    def checked(**given: Any) -> None:
        for name, value in given.items():
            if isinstance(value, float) and name != "nodata":
                is_limit = name.startswith("max_") or name == "memory"
                if not (value >= 0 if is_limit else abs(value) < LARGEST):
                    wanted = "a number of zero or more" if is_limit else f"a number below {LARGEST:g} in size"
                    raise InputError(f"--{name.replace('_', '-')} takes {wanted}, not {value:g}.")
        command(**given)

    return checked
