"""`surfrec compare`: a result against a reference."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from surfrec.cli.commands.inspection import AsJson, Plot, Result
from surfrec.cli.options import Band, Columns, Crs, Memory, Positive, names
from surfrec.cli.solid_options import Pairs, ReadShape, Shape, pairs_of
from surfrec.cli.terminal import Terminal, say, say_json
from surfrec.exceptions import InputError, warn

if TYPE_CHECKING:
    from surfrec.io.mesh_references import Distances


def compare(
    result: Result,
    reference: Annotated[Path, Argument(metavar="REFERENCE", help="A raster, points, or a mesh.")],
    reference_sigma: Annotated[float, Option(metavar="SIGMA", min=0, help="The reference's own error.")] = 0.0,
    as_json: AsJson = False,
    plot: Plot = None,
    crs: Crs = None,
    columns: Columns = None,
    band: Band = None,
    positive: Positive = None,
    shape: ReadShape = Shape.auto,
    memory: Memory = 3.0,
    coregister: Annotated[bool, Option("--coregister", help="First fit the other solid onto this one.")] = False,
    pair: Pairs = None,
    differences: Annotated[
        Path | None, Option(metavar="FILE", help="Write how two solids differ at each vertex, as PLY or VTP.")
    ] = None,
) -> None:
    """Errors against a reference, and the coverage of sigma; or the significant differences between two solids."""
    from surfrec import measure as gauge
    from surfrec.io import read_reference
    from surfrec.io.files import about

    if coregister or pair or differences:
        if plot or reference_sigma:
            raise InputError("--plot and --reference-sigma go with neither --coregister nor --differences.")
        return _compare_solids(result, reference, coregister or bool(pair), pairs_of(pair), differences, as_json)
    choices: dict[str, Any] = {"crs": crs, "columns": names(columns), "band": band, "positive": positive}
    with Terminal(quiet=as_json).watching(), about(reference):
        of_solid = _beside_solid(result, reference, shape, choices)
        paired = of_solid.paired() if of_solid else read_reference(reference, result, memory=memory, **choices)
        mean, sigma, truth, own = paired
        found = gauge.compare(mean, sigma, truth, reference_sigma or own)
    if plot:
        from surfrec.view.figures.charts import calibration_figure
        from surfrec.view.figures.colour_bars import save_figure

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
    record = found._asdict()
    if of_solid:
        record["completeness"] = of_solid.completeness
        lines.append(f"Errors are along the normal. The solid reaches {of_solid.completeness:.1%} of the reference.")
    if as_json:
        say_json(record)
    else:
        say(*lines)


def _compare_solids(
    result: Path, reference: Path, coregister: bool, pairs: list[Any] | None, file: Path | None, as_json: bool
) -> None:
    import numpy as np

    from surfrec.io.exports.solid_export import DIFFERENCE_SUFFIXES, export_difference
    from surfrec.solid import Solid, fused_of

    if file and file.suffix.lower() not in DIFFERENCE_SUFFIXES:
        raise InputError(f"{file}: differences are written as PLY or VTP. Change its extension.")
    with Terminal(quiet=as_json).watching():
        solid, other = Solid.load(result), Solid.load(reference)
        if coregister:
            other = other.coregistered(solid, pairs=pairs and [each[::-1] for each in pairs])
        found, mesh = solid.difference(other), fused_of(solid).mesh
        if file:
            export_difference(mesh, found, file)
    is_compared = np.isfinite(found.mean)
    gaps, areas, is_significant = (each[is_compared] for each in (found.mean, mesh.areas, found.significant))
    record = {
        "unit": solid.unit,
        "compared_share": float(areas.sum() / mesh.areas.sum()),
        "rmse": float(np.average(gaps**2, weights=areas) ** 0.5),
        "median_sigma": float(np.nanmedian(found.sigma)),
        "outside_share": float(np.average(is_significant & (gaps > 0), weights=areas)),
        "inside_share": float(np.average(is_significant & (gaps < 0), weights=areas)),
    }
    if as_json:
        return say_json(record)
    unit = f" {solid.unit}" if solid.unit else ""
    say(
        f"{record['compared_share']:.0%} of {result} was seen in both. There they differ by {record['rmse']:.2g}{unit} "
        f"(RMS), with a median sigma of {record['median_sigma']:.2g}{unit}.",
        f"{record['outside_share']:.1%} of that lies significantly outside {reference}, and "
        f"{record['inside_share']:.1%} inside. Chance alone gives up to 2.5% of each.",
        *([f"Wrote {file}."] if file else []),
    )


def _beside_solid(result: Path, reference: Path, shape: Shape, choices: dict[str, Any]) -> "Distances | None":
    """Return None if it is the height field that should be compared."""
    from surfrec.io.maps.format_detection import Choices
    from surfrec.io.mesh_references import distances_between
    from surfrec.io.results.solid_result import load_mesh, means_solid

    if not means_solid(result, shape):
        return None
    found = distances_between(load_mesh(result), reference, Choices.of(**choices), is_required=shape is Shape.solid)
    if found is None:
        warn(f"{reference} is a raster, so it is compared with the height field of {result}, and not with its solid.")
    return found
