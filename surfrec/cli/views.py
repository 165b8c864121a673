"""Commands that measure depth from several viewpoints."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from surfrec.cli.options import numbers, with_options
from surfrec.errors import InputError, warn

if TYPE_CHECKING:
    from surfrec.cli.run import Run


@with_options
def stereo(
    run: "Run",
    left: Annotated[
        Path, Argument(metavar="FOLDER|LEFT", help="A folder with im0, im1 and calib.txt, or the left image.")
    ],
    right: Annotated[Path | None, Argument(help="The right image.")] = None,
    calib: Annotated[Path | None, Option(metavar="FILE", help="Calibration in Middlebury's format.")] = None,
    disparities: Annotated[
        str | None, Option(metavar="LOW,HIGH", help="The range to search. [default: found]")
    ] = None,
) -> None:
    """Depth from a rectified stereo pair."""
    from surfrec.cameras import Stereo
    from surfrec.io.calibration import find_pair, read_stereo_calibration
    from surfrec.io.images import read_image

    run.options.refuse("stereo", "noise", "like")
    if right is None:
        left, right, found = find_pair(left)
        calib = calib or found
    images = read_image(left), read_image(right)
    if len(run.admit([left, right], together=True)) < 2 and not run.earlier:
        raise InputError(f"{left} and {right} are the same picture. A pair needs two viewpoints.")
    if calib is None:
        warn("there is no calibration, so the result is disparity only. Pass --calib for depth.")
    calibration = read_stereo_calibration(calib, images[0].shape) if calib else None
    low, high = map(round, numbers("--disparities", disparities, 2)) if disparities else (0, 0)
    name = f"{left.name} and {right.name}"
    run.reconstruct(
        [Stereo(*images, calibration, disparities=(low, high) if disparities else None, name=name)]
    )
