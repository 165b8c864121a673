"""Turn a function of a `Run` into a command that takes the shared options."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from surfrec.cli.options import Options
from surfrec.cli.terminal import Terminal


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `Options` in place of a command's first parameter."""
    shared = [each.replace(kind=each.KEYWORD_ONLY) for each in inspect.signature(Options).parameters.values()]
    _, *own = inspect.signature(command).parameters.values()

    def expanded(**given: Any) -> None:
        options = Options(**{each.name: given.pop(each.name) for each in shared})
        with Terminal(options.quiet).watching() as terminal:
            from surfrec.cli.run import Run

            command(Run(command.__name__, options, terminal, given), **given)

    declared: Any = functools.wraps(command)(expanded)
    declared.__signature__ = inspect.Signature([*own, *shared])
    declared.__annotations__ = {each.name: each.annotation for each in [*own, *shared]}
    return declared
