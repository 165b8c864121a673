"""`surfrec examples`: the generated data that the manual works on."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from surfrec.cli.terminal import say
from surfrec.exceptions import InputError


class Example(StrEnum):
    inputs, survey, duck = "inputs", "survey", "duck"


def examples(
    kind: Annotated[Example, Argument(metavar="[inputs|survey|duck]")] = Example.inputs,
    output: Annotated[
        Path | None,
        Option("-o", "--output", metavar="FOLDER", help="A new folder. [default: examples, survey or duck]"),
    ] = None,
) -> None:
    """Write the manual's data: a small input of every kind, a drone survey, or photographs of an object."""
    import tempfile

    from surfrec.examples.drone_survey import write_drone_survey
    from surfrec.examples.small_inputs import write_small_inputs
    from surfrec.examples.stone_duck import write_stone_duck

    folder = output or Path("examples" if kind is Example.inputs else kind.value)
    if folder.exists():
        raise InputError(f"{folder}: it is there already, and was left as it is. Use it, or name a new one with -o.")
    write = {Example.inputs: write_small_inputs, Example.survey: write_drone_survey, Example.duck: write_stone_duck}
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder.parent) as holder:  # so that it appears whole
        (draft := Path(holder) / folder.name).mkdir()
        truth = write[kind](draft)
        draft.rename(folder)
    say(f"Wrote {folder}. {truth}")
