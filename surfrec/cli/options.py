"""The options that the reconstructing commands share, defined once."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from surfrec.exceptions import LARGEST, InputError

Stable = Annotated[Path | None, Option(metavar="FILE", help="Ground that did not move, to co-register the surveys on.")]
Align = Annotated[
    bool,
    Option(
        "--coregister", "--align", help="Estimate each source's shift, tilt and smooth error against the reference."
    ),
]
Reference = Annotated[
    Path | None, Option(metavar="FILE", help="What to co-register to. [default: the points, or else the first source]")
]
Errors = Annotated[
    list[str] | None,
    Option(metavar="SPEC", help="A known systematic error, as in sigma=0.5,length=30,offset=2, or none."),
]
Crs = Annotated[str | None, Option(metavar="CODE", help="The CRS of files that name none.")]
Columns = Annotated[str | None, Option(metavar="X,Y,Z", help="Names or numbers of a table's columns.")]
Memory = Annotated[float, Option(metavar="GB", min=0.3, help="The memory to stay within.")]
Band = Annotated[
    str | None, Option(metavar="NAME", help="The band, variable or layer with the heights, or its number.")
]
Positive = Annotated[
    str | None, Option(metavar="up|down", help="Whether values are heights or depths. [default: as the files say]")
]
Check = Annotated[bool, Option(" /--no-check", show_default=False, help="Use data that seem to contradict each other.")]
WITHOUT_STABLE = "The intervals hold only the errors that the surveys state. --stable would find any others."


@dataclass(frozen=True)
class Options:
    output: Annotated[
        Path | None,
        Option(
            "-o",
            "--output",
            metavar="FOLDER",
            help="Where the result goes. [default: surfrec-COMMAND, or the --update folder]",
        ),
    ] = None
    update: Annotated[Path | None, Option(metavar="RESULT", help="Add these data to an earlier result.")] = None
    like: Annotated[Path | None, Option(metavar="RASTER", help="Take the output grid from a raster or a result.")] = (
        None
    )
    cell: Annotated[float | None, Option(metavar="SIZE", help="The size of an output cell.")] = None
    prior: Annotated[
        str | None,
        Option(
            metavar="SPEC",
            help="auto, exponential, matern or self-affine, with any of their parameters, as in "
            "exponential:sigma=5,length=30. Those left out are learned. [default: auto]",
        ),
    ] = None
    noise: Annotated[
        list[str] | None,
        Option(metavar="SIGMA", help="Gaussian measurement noise; 0 keeps measured heights. [default: estimated]"),
    ] = None
    max_nodes: Annotated[
        int | None, Option(metavar="N", min=1, help="Store at most N nodes of the multigrid basis.")
    ] = None
    bit_price: Annotated[float | None, Option(metavar="P", min=0, help="The bits that each stored byte must buy.")] = (
        None
    )
    memory: Memory = 3.0
    tile: Annotated[
        int | None, Option(metavar="CELLS", min=32, help="The side of a tile. [default: from --memory]")
    ] = None
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run tiles on.")] = None
    pictures: Annotated[
        bool, Option(" /--no-pictures", show_default=False, help="Skip preview.png and report.html.")
    ] = True
    quiet: Annotated[bool, Option("--quiet", "-q", help="Show no progress.")] = False

    @property
    def sigma(self) -> float | None:
        """`--noise`, for the commands that take it as one number."""
        if not self.noise:
            return None
        sigma = numbers("--noise", self.noise[-1], 1)[0]
        if sigma < 0:
            raise InputError(f"--noise must be zero or more, not {sigma:g}.")
        return sigma

    def folder_of(self, command: str) -> Path:
        """Return where a command's result goes."""
        return self.output or self.update or Path(f"surfrec-{command}")

    def refuse(self, command: str, *names: str) -> None:
        """An option that cannot apply must not be ignored."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} does not apply to `surfrec {command}`. Leave it out.")


def names(text: str | None) -> list[str]:
    return text.split(",") if text else []


def numbers(option: str, text: str, count: int | None = None) -> list[float]:
    """An option's value as numbers between commas."""
    try:
        values = [float(part) for part in (text.replace(",", ".", count == 1)).split(",")]
    except ValueError:
        values = []
    if not values or len(values) != (count or len(values)) or not all(abs(value) < LARGEST for value in values):
        wanted = "a number" if count == 1 else f"{count or 'some'} numbers between commas"
        raise InputError(f"{option} takes {wanted} below {LARGEST:g} in size, not {text!r}.")
    return values
