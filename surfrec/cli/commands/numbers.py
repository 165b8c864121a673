"""Commands that take numbers from a result."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from surfrec.cli.commands.results import AsJson, Plot, Result, save_figure
from surfrec.cli.options import numbers
from surfrec.cli.terminal import Terminal, say
from surfrec.errors import InputError, warn


def measure(
    result: Result,
    at: Annotated[list[str] | None, Option(metavar="X,Y", help="The height at a point. Repeat it for more.")] = None,
    profile: Annotated[str | None, Option(metavar="X,Y,X,Y,...", help="The heights along a line.")] = None,
    above: Annotated[float | None, Option(metavar="LEVEL", help="The volume above a level.")] = None,
    against: Annotated[Path | None, Option(metavar="RESULT", help="The volume above another result.")] = None,
    roughness: Annotated[bool, Option("--roughness", help="Sa and Sq about the best plane.")] = False,
    polygon: Annotated[Path | None, Option(metavar="GEOJSON", help="The region for volume and roughness.")] = None,
    as_json: AsJson = False,
    plot: Plot = None,
) -> None:
    """Heights, a profile, volumes and roughness, each with a 95% interval."""
    import numpy as np

    from surfrec import measure as gauge
    from surfrec.io.maps.regions import read_region
    from surfrec.io.results.result import load

    if (
        not (at or profile or against or roughness or above is not None)
        or (against and above is not None)
        or (plot and not profile)
    ):
        raise InputError(
            "say what to measure: --at, --profile (with any --plot), --roughness, and --above or --against."
        )
    with Terminal(quiet=as_json).watching():
        surface = load(result)
        inside, found = read_region(polygon, surface.grid) if polygon else None, {"unit": surface.grid.unit}
        if at:
            places = np.array([numbers("--at", each, 2) for each in at])
            found["points"] = _rows({"x": places[:, 0], "y": places[:, 1]}, surface.at(*places.T))  # type: ignore[assignment]
        if profile:
            if len(corners := numbers("--profile", profile)) % 2:
                raise InputError("--profile takes an x and a y for each corner.")
            distance, places, along = gauge.profile(surface, np.reshape(corners, (-1, 2)))
            found["profile"] = _rows({"distance": distance, "x": places[:, 0], "y": places[:, 1]}, along)  # type: ignore[assignment]
            if plot:
                from surfrec.view.figures import profile_figure

                save_figure(profile_figure(distance, *along, "depth" if surface.grid.view else "height"), plot)
        totals: dict[str, Any] = {}
        if against or above is not None:
            base: Any = load(against) if against else above
            if against and base.grid.same_frame(surface.grid) and not base.grid.matches(surface.grid):
                base = base.regrid(surface.grid)
            if against and {each["digest"] for each in base.sources} & {each["digest"] for each in surface.sources}:
                warn(f"{result} and {against} share data, so their errors are alike, and the interval is too wide.")
            totals |= zip(("volume above", "volume below"), gauge.cut_and_fill(surface, base, inside), strict=True)
            totals["net volume"] = gauge.volume(surface, base, inside)
        if roughness:
            totals |= zip(("Sa", "Sq"), gauge.roughness(surface, inside), strict=True)
    everything = found | {name.replace(" ", "_"): _interval(*each) for name, each in totals.items()}
    say(json.dumps(everything, indent=1) if as_json else "\n".join(_lines(everything)))


def compare(
    result: Result,
    reference: Annotated[Path, Argument(metavar="REFERENCE", help="A raster, or check points as CSV or LAS.")],
    reference_sigma: Annotated[float, Option(metavar="SIGMA", min=0, help="The reference's own error.")] = 0.0,
    as_json: AsJson = False,
    plot: Plot = None,
) -> None:
    """Errors against a reference, and whether sigma tells the truth about them."""
    from surfrec import measure as gauge
    from surfrec.io.files import about
    from surfrec.io.results.references import beside_reference

    with Terminal(quiet=as_json).watching(), about(reference):
        mean, sigma, truth, own = beside_reference(result, reference)
        found = gauge.compare(mean, sigma, truth, reference_sigma or own)
    if plot:
        from surfrec.view.figures import calibration_figure

        save_figure(calibration_figure(*zip(*found.calibration, strict=True)), plot)
    lines = [
        f"{name.upper() if name != 'bias' else name:9}{getattr(found, name):.4g}"
        for name in ("bias", "rmse", "nmad", "le90", "crps")
    ]
    lines = [
        f"{found.points:,} places compared",
        *lines,
        f"The 95% intervals hold {found.coverage:.1%} of the reference.",
    ]
    say(json.dumps(found._asdict(), indent=1) if as_json else "\n".join(lines))


def _interval(mean: float, sigma: float) -> dict[str, float | None]:
    values = {"value": mean, "sigma": sigma, "low": mean - 1.96 * sigma, "high": mean + 1.96 * sigma}
    return {name: None if math.isnan(value) else float(value) for name, value in values.items()}


def _rows(columns: dict[str, Any], estimate: Any) -> list[dict[str, Any]]:
    return [
        {name: float(each[k]) for name, each in columns.items()} | _interval(*pair)
        for k, pair in enumerate(zip(*estimate, strict=True))
    ]


def _lines(found: dict[str, Any]) -> Iterator[str]:
    yield f"Heights are in {found['unit'] or 'the unit of the data'}, and volumes in that times ground area."
    for name, value in found.items():
        for row in value if isinstance(value, list) else [value] * isinstance(value, dict):
            label = f"at {row['x']:.9g}, {row['y']:.9g}" if "x" in row else name.replace("_", " ")
            if row["value"] is None:
                yield f"{label}: off the surface"
                continue
            digits = min(max(2 + int(math.log10(max(abs(row["value"]) / (row["sigma"] or 1), 1)) + 0.5), 2), 12)
            value, low, high = (f"{float(f'{row[key]:.{digits}g}'):.12g}" for key in ("value", "low", "high"))
            yield f"{label}: {value} ± {float('%.2g' % row['sigma']):g} (95%: {low} to {high})"  # noqa: UP031
