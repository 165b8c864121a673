"""`surfrec compare`: a result against a reference."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from surfrec.cli.commands.inspection import AsJson, Plot, Result
from surfrec.cli.options import Band, Columns, Crs, Memory, Positive, names
from surfrec.cli.solid_options import ReadShape, Shape
from surfrec.cli.terminal import Terminal, say, say_json
from surfrec.exceptions import warn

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
) -> None:
    """Errors against a reference, and the coverage of sigma."""
    from surfrec import measure as gauge
    from surfrec.io import read_reference
    from surfrec.io.files import about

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
