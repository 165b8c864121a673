"""Commands that show a result folder."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from surfrec.cli.options import Memory
from surfrec.cli.solid_options import ReadShape, Shape
from surfrec.cli.terminal import Terminal, say, say_json
from surfrec.exceptions import InputError
from surfrec.io.read_notes import in_words

Result = Annotated[Path, Argument(metavar="RESULT", help="A result folder.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Write a plot, as PNG, PDF or SVG.")]


def view(
    result: Result,
    layer: Annotated[
        str | None, Option(metavar="NAME", help="texture, height, shape, sigma, both, support, level or inferred.")
    ] = None,
    exaggeration: Annotated[float | None, Option(metavar="FACTOR", help="Of heights.")] = None,
    max_sigma: Annotated[float | None, Option(metavar="SIGMA", help="Hide what is less certain.")] = None,
    envelope: Annotated[bool, Option("--envelope", help="Show the 95% envelope.")] = False,
    screenshot: Annotated[Path | None, Option(metavar="PNG", help="Write a picture, with no window.")] = None,
    movie: Annotated[Path | None, Option(metavar="GIF", help="Write an orbit, with no window.")] = None,
    samples: Annotated[bool, Option("--samples", help="The movie plays posterior samples.")] = False,
    shape: ReadShape = Shape.auto,
    memory: Memory = 3.0,
) -> None:
    """See the surface and its uncertainty in 3D."""
    from surfrec.view import show

    looks: dict[str, Any] = {"layer": layer, "exaggeration": exaggeration, "max_sigma": max_sigma, "envelope": envelope}
    with Terminal(quiet=False).watching():
        show(result, screenshot=screenshot, movie=movie, samples=samples, shape=shape, memory=memory, **looks)


def export(
    result: Result,
    file: Annotated[
        Path,
        Argument(metavar="FILE", help="ply, vtp, obj, glb, gltf, stl, tif, x3p, las, laz, csv, html, png, pdf or svg."),
    ],
    samples: Annotated[int, Option(metavar="N", min=0, help="Write N plausible surfaces instead, numbered.")] = 0,
    seed: Annotated[int, Option(metavar="N", min=0, help="For the samples.")] = 0,
    max_vertices: Annotated[
        int | None,
        Option("--max-vertices", "--max-cells", metavar="N", min=4, help="Decimate it to about N vertices or cells."),
    ] = None,
    shape: ReadShape = Shape.auto,
    memory: Memory = 3.0,
    texture_size: Annotated[
        int, Option(metavar="PIXELS", min=0, help="The most a side of the texture in OBJ and glTF; 0 for none.")
    ] = 8192,
    upright: Annotated[bool, Option("--upright", help="Stand a solid on z = 0. glTF is upright without this.")] = False,
    for_printing: Annotated[
        bool, Option("--print", help="For a 3D printer: one watertight, upright piece, in millimetres.")
    ] = False,
    height: Annotated[float | None, Option(metavar="MM", help="Of the print. [default: its true size]")] = None,
) -> None:
    """Write the surface in another format. The extension picks it."""
    from surfrec.io.exports.solid_export import SOLID_SUFFIXES
    from surfrec.reconstruction import reconstruction_of
    from surfrec.solid import Solid
    from surfrec.view.reconstructions import open_reconstruction
    from surfrec.view.result_export import export_result, with_texture

    with Terminal(quiet=False).watching():
        is_for_field = shape is Shape.auto and file.suffix.lower() not in SOLID_SUFFIXES
        if upright or for_printing or height is not None:
            if shape is Shape.field or (height is not None and not for_printing):
                raise InputError("--upright and --print are for a solid, and --height for --print. Leave it out.")
            solid = Solid.load(result, memory=memory)
            opened = reconstruction_of(solid.for_printing(height) if for_printing else solid.upright())
            del solid  # and its voxels with it
        else:
            opened = open_reconstruction(result, Shape.field if is_for_field else shape)
        export_result(with_texture(opened, texture_size), file, samples, seed, max_vertices, memory=memory)
    say(f"Wrote {samples} samples beside {file}." if samples else f"Wrote {file}.")


def info(result: Result, as_json: AsJson = False, plot: Plot = None) -> None:
    """Describe a result, with its information-learned curve."""
    from surfrec.io.results.folder import read_summary

    summary = read_summary(result)
    if plot:
        from surfrec.io.results.result_maps import grid_of_result
        from surfrec.view.colour_maps import ground_unit_of
        from surfrec.view.figures.charts import information_figure
        from surfrec.view.figures.colour_bars import save_figure

        if not summary.get("information"):
            raise InputError(f"{result}: it stores no basis, so it has no information curve to plot.")
        save_figure(information_figure(summary["information"], ground_unit_of(grid_of_result(result))), plot)
    if as_json:
        say_json(summary)
    else:
        say(*_described(summary))


def _described(summary: dict[str, Any]) -> list[str]:
    from surfrec.geometry.map_frame import MapFrame
    from surfrec.io.results.summary_text import control_of, control_rows, scale_lines, solid_in_words, titled_errors
    from surfrec.io.results.survey_accuracy import accuracy_rows, accuracy_verdict, checkpoint_rows, flight_rows

    of_solid = []
    if solid := summary.get("solid"):
        of_solid = [f"solid   {solid_in_words(solid)}"]
        of_solid += [f"views   {each['name']}: {each['views']:,}" for each in solid["sources"]]
        of_solid += [f"scale   {each}" for each in scale_lines(solid)]
        of_solid += _budget_lines(solid)
    if "grid" not in summary:
        return of_solid
    grid, prior, errors = summary["grid"], summary["prior"], summary.get("prior_errors", {})
    settings = [
        f"{name} {value:.4g}" + (f" ± {errors[name]:.2g}" if name in errors else "")
        for name, value in prior.items()
        if isinstance(value, float | int) and (name, value) != ("aspect", 1)
    ]
    lines = [
        f"{summary['quantity']} in {summary['unit'] or 'an unstated unit'}"
        + (f" above {datum}" if (datum := MapFrame.of(grid["crs"]).datum) else "")
        + ", relative" * summary.get("relative", False),
        f"grid    {grid['shape'][1]} × {grid['shape'][0]} cells of {grid['cell'][0]:.6g} × {grid['cell'][1]:.6g}",
        f"CRS     {grid['crs'].split(chr(34))[1] if grid['crs'] else 'none'}",
        f"prior   {', '.join([prior['kind'], *settings])}",
        *of_solid,
    ]
    lines += [f"read    {in_words(each)}" for each in summary.get("read", [])]
    for source in summary.get("sources", []):
        line = f"data    {source['name']}: {source['measurements']:,} values, noise {source['noise']:.3g}"
        line += " (estimated)" * source["noise_learned"] + f", {source['set_aside']:,} set aside"
        lines.append(
            line + (f", offset {source['offset']:.4g} ± {source['offset_sigma']:.2g}" if "offset" in source else "")
        )
    for title, rows in titled_errors(summary.get("errors", [])):
        lines += [f"error   of {title}", *(f"        {name}: {size}" for name, size in rows)]
    lines += [f"control {name}: {size}" for name, size in control_rows(control_of(summary))]
    lines += [f"flight  {name}: {size}" for name, size in flight_rows(summary)]
    if checked := summary.get("checkpoints"):
        rows = [*checkpoint_rows(checked), *accuracy_rows(checked, summary["unit"] or "")]
        lines += [
            *(f"check   {name}: {size}" for name, size in rows),
            *(f"        {each}" for each in accuracy_verdict(checked)),
        ]
    lines += _budget_lines(summary)
    lines += [f"warning {each}" for each in summary.get("warnings", [])]
    if curve := summary.get("information"):
        lines += ["", f"{'cell':>10} {'nodes':>13} {'bytes':>15} {'bits learned':>15}"]
        lines += [
            f"{each['cell']:10.4g} {each['nodes']:13,} {each['bytes']:15,} {each['bits']:15,.0f}" for each in curve
        ]
    return lines


def _budget_lines(holder: dict[str, Any]) -> list[str]:
    """Results from before the budget was kept have none."""
    from surfrec.io.results.summary_text import best_remedy, budget_rows

    if not (budget := holder.get("error_budget")):
        return []
    return [
        *(f"sigma   {fraction:4.0%}  {name}" for name, fraction in budget_rows(budget)),
        f"        {best_remedy(budget)}",
    ]
