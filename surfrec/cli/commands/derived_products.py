"""`surfrec derive`: the maps that follow from a result."""

from pathlib import Path
from typing import Annotated

from typer import Option

from surfrec.cli.commands.inspection import Result
from surfrec.cli.options import Memory, numbers
from surfrec.cli.terminal import Terminal, say
from surfrec.exceptions import InputError


def derive(
    result: Result,
    output: Annotated[Path, Option("-o", "--output", metavar="FOLDER", help="Where the maps go.")] = Path(
        "surfrec-derive"
    ),
    slope: Annotated[bool, Option("--slope", help="In degrees, with its sigma.")] = False,
    aspect: Annotated[bool, Option("--aspect", help="In degrees from north, with its sigma.")] = False,
    curvature: Annotated[bool, Option("--curvature", help="Positive on ridges, with its sigma.")] = False,
    hillshade: Annotated[bool, Option("--hillshade", help="The relief, lit by --sun.")] = False,
    contours: Annotated[bool, Option("--contours", help="For GIS and CAD, each with its 95% band.")] = False,
    interval: Annotated[
        float | None, Option(metavar="HEIGHT", help="Between contours. [default: a round one that gives about 20]")
    ] = None,
    above: Annotated[
        list[str] | None, Option(metavar="LEVEL", help="The probability of lying above it. Repeat it for more.")
    ] = None,
    relative: Annotated[
        bool,
        Option("--relative", help="Leave the error of the overall height and tilt out of bands and probabilities."),
    ] = False,
    sun: Annotated[str, Option(metavar="AZIMUTH,ELEVATION", help="In degrees.")] = "315,45",
    samples: Annotated[int, Option(metavar="N", min=2, help="Posterior samples, for the sigmas.")] = 60,
    memory: Memory = 3.0,
    quiet: Annotated[bool, Option("--quiet", "-q", help="Show no progress.")] = False,
) -> None:
    """Slope, aspect, curvature, hillshade, contours and flood maps.

    With none of them named, it writes the first five.
    """
    from surfrec.io.results.derived_maps import DerivedMaps

    levels, (azimuth, elevation) = [numbers("--above", each, 1)[0] for each in above or ()], numbers("--sun", sun, 2)
    if not 0 <= elevation <= 90:
        raise InputError(f"--sun takes an elevation from 0 to 90 after the azimuth, not {elevation:g}.")
    if output.exists() and not output.is_dir():
        raise InputError(f"{output}: this is a file, and the maps need a folder. Choose another name.")
    contours |= interval is not None
    if not any((slope, aspect, curvature, hillshade, contours, levels)):
        slope = aspect = curvature = hillshade = contours = True
    attributes = [
        name for name, is_wanted in {"slope": slope, "aspect": aspect, "curvature": curvature}.items() if is_wanted
    ]
    with Terminal(quiet).watching():
        maps = DerivedMaps(result, output, relative=relative)
        contour_levels = maps.levels(interval) if contours else None  # which may be refused, before any work
        output.mkdir(parents=True, exist_ok=True)
        written = maps.attributes(attributes, samples, memory) if attributes else []
        written += maps.hillshade(azimuth, elevation) if hillshade else []
        written += maps.probabilities(levels) if levels else []
        written += [] if contour_levels is None else maps.contours(contour_levels)
    say(f"Wrote {output}: {', '.join(written)}.")
