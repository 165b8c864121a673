"""The command that measures height from focus."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from surfrec.cli.command_wrappers import with_options
from surfrec.cli.options import Check

if TYPE_CHECKING:
    from surfrec.cli.run import Run


@with_options
def focus(
    run: "Run",
    folder: Annotated[
        Path, Argument(metavar="FOLDER", help="Frames in the order of their focus, or one TIFF of them.")
    ],
    step: Annotated[
        str | None, Option(metavar="SIZE", help="The height that each frame adds, as in 2.5um. [default: found, or 1]")
    ] = None,
    pixel: Annotated[
        str | None, Option(metavar="SIZE", help="The size of one on the subject. [default: found, or 1]")
    ] = None,
    align: Annotated[
        bool, Option(" /--no-align", show_default=False, help="Take the frames to be still, and of one magnification.")
    ] = True,
    check: Check = True,
) -> None:
    """Heights and a sharp picture from a focus stack."""
    from surfrec.io.images.focus_files import frame_files, read_focus

    run.options.refuse("focus", "noise")
    run.inputs.admit_together(frame_files(folder))
    unit, is_later = run.given_grid.unit if run.given_grid else None, run.earlier_grid is not None
    run.reconstruct(read_focus(folder, step=step, pixel=pixel, unit=unit, offset=is_later, align=align, check=check))
