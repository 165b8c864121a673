"""What the commands print: progress, warnings and plain lines."""

import json
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from surfrec._progress import listening
from surfrec._threads import core_count, start_python
from surfrec.exceptions import SurfrecWarning
from surfrec.io.read_notes import Account, hearing, in_words


def say(*lines: str, error: bool = False) -> None:
    """Control characters in a user's text are shown, and never obeyed. So a name cannot start a line of its own."""
    stream = sys.stderr if error else sys.stdout
    text = "\n".join(
        re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", lambda found: repr(found[0])[1:-1], line) for line in lines
    )
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say_json(record: object) -> None:
    say(*json.dumps(record, indent=1).split("\n"))


class Terminal:
    """Bars on a terminal, and a line for each long stage elsewhere. It keeps timings, warnings and accounts."""

    _PATIENCE = 3.0  # seconds between lines in a log

    def __init__(self, quiet: bool) -> None:
        self.timings: dict[str, float] = {}
        self.warnings: list[str] = []
        self.accounts: list[Account] = []
        self.started = self._spoke = time.perf_counter()
        self._quiet, self._compiling = quiet, False
        self._bars: Any = None
        self._open: list[dict[str, Any]] = []

    @contextmanager
    def watching(self) -> Iterator["Terminal"]:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", SurfrecWarning)
            warnings.showwarning = self._warn
            stack.enter_context(listening(self))
            stack.enter_context(hearing(self._account))
            stack.enter_context(_on_compiling(lambda: self._start_compiling(stack)))
            if not self._quiet and sys.stderr.isatty():
                self._bars = stack.enter_context(_bars())
            yield self

    @contextmanager
    def stage(self, name: str, steps: int | None) -> Iterator[None]:
        start, task = time.perf_counter(), self._bars.add_task(name, total=steps) if self._bars else None
        self._open.append({"name": name, "steps": steps, "done": 0, "task": task})
        if steps != 0:
            self._log(name if steps is None else f"{name}: 0 of {steps}")
        try:
            yield
        finally:
            self._open.pop()
            if not self._open:
                self.timings[name] = round(self.timings.get(name, 0) + time.perf_counter() - start, 3)
            if self._bars:
                self._bars.remove_task(task)

    def advance(self) -> None:
        current = self._open[-1]
        current["done"] += 1
        if self._bars:
            self._bars.advance(current["task"])
        total = f" of {max(current['steps'], current['done'])}" if current["steps"] else ""
        self._log(f"{current['name']}: {current['done']}{total}")

    def _log(self, line: str) -> None:
        if not (self._bars or self._quiet) and time.perf_counter() - self._spoke > self._PATIENCE:
            self._spoke = time.perf_counter()
            say(line, error=True)

    def _account(self, account: Account) -> None:
        if account not in self.accounts:
            self.accounts.append(account)
            say(f"Read {in_words(account)}", error=True)

    def _warn(self, message: Warning | str, category: type[Warning], *place: Any, **_: Any) -> None:
        if not issubclass(category, SurfrecWarning):
            say(f"{place[0]}:{place[1]}: {category.__name__}: {message}", error=True)
        elif str(message) not in self.warnings:
            self.warnings.append(str(message))
            say(f"warning: {message}", error=True)

    def _start_compiling(self, stack: ExitStack) -> None:
        if self._compiling:
            return
        self._compiling = True
        if not self._quiet:
            say("Compiling for this machine. This takes up to half a minute, once for each kind of work.", error=True)
        if core_count() > 1:  # numba compiles on one core, so another process fills its cache with the solver
            helper = start_python("from surfrec.engine.solver.precompile import compile_solver; compile_solver()")
            stack.enter_context(helper)
            stack.callback(helper.kill)


def _bars() -> Any:
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn("{task.completed:.0f} of {task.total:.0f}"),
        progress.TimeElapsedColumn(),
    )
    return progress.Progress(*columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False)


def _on_compiling(call: Any) -> Any:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            call()

        def on_end(self, _: Any) -> None:
            """numba requires it."""

    return event.install_listener("numba:compile", Listener())
