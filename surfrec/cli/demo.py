"""`surfrec demo`: data that need no download, and whose truth is known."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from surfrec.cli.options import with_options
from surfrec.cli.terminal import say

if TYPE_CHECKING:
    from surfrec.cli.run import Run


class Demo(StrEnum):
    stereo = "stereo"


@with_options
def demo(
    run: "Run", name: Annotated[Demo, Argument(metavar="[stereo|lights|terrain]")] = Demo.stereo
) -> None:
    """Run on built-in data, and print the error against the truth."""
    run.options.refuse("demo", "update", "like", "cell", "noise")
    say({Demo.stereo: _stereo}[name](run))
    say(f"Next: surfrec view {run.folder}")


def _stereo(run: "Run") -> str:
    import numpy as np
    from skimage.data import stereo_motorcycle

    from surfrec.cameras import Stereo, StereoCalibration
    from surfrec.io.maps import Maps

    left, right, truth = stereo_motorcycle()
    calibration = StereoCalibration(
        994.978, 193.001, (311.193, 254.877), 31.086, unit="mm"
    )  # from its docstring
    run.reconstruct([Stereo(left, right, calibration, name="Middlebury's motorcycle")])
    rasters, known = Maps.read(run.folder).rasters, np.isfinite(truth)
    error, sigma = np.abs(rasters["disparity"] - truth)[known], rasters["disparity_sigma"][known]
    return (
        f"Against the true disparity: mean error {error.mean():.2f} px, {np.mean(error > 2):.1%} off by over 2 px.\n"
        f"The 95% intervals hold {np.mean(error <= 1.96 * sigma):.1%} of the truth, "
        f"at a median half-width of {1.96 * np.median(sigma):.2f} px."
    )
