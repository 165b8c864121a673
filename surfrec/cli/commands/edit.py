"""`surfrec edit`: crop, scale, move and join solids, without matching again."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from surfrec.cli.commands.inspection import Result
from surfrec.cli.options import Memory, numbers
from surfrec.cli.solid_options import Box, Closed, NoTable, Pairs, pairs_of
from surfrec.cli.terminal import Terminal, say
from surfrec.exceptions import InputError

if TYPE_CHECKING:
    from surfrec.solid import Solid

_EARLIER = "Before it was edited: "


def edit(
    result: Result,
    output: Annotated[Path, Option("-o", "--output", metavar="FOLDER", help="Where the edited solid goes.")] = Path(
        "surfrec-edit"
    ),
    box: Box = None,
    remove_table: NoTable = False,
    largest: Annotated[bool, Option("--largest", help="Keep only the largest connected part.")] = False,
    join: Annotated[
        Path | None, Option(metavar="RESULT", help="Co-register and add another solid, as of the object turned over.")
    ] = None,
    onto: Annotated[Path | None, Option(metavar="RESULT", help="Co-register it to another solid.")] = None,
    pair: Pairs = None,
    scale_bar: Annotated[
        list[str] | None,
        Option(metavar="X,Y,Z,X,Y,Z,LENGTH", help="Two points and their true distance, then any sigma. Repeat it."),
    ] = None,
    scale: Annotated[float | None, Option(metavar="FACTOR", help="Multiply all lengths by an exact factor.")] = None,
    unit: Annotated[
        str | None, Option("--unit", metavar="UNIT", help="Of the scale bars, or after --scale. [default: mm for bars]")
    ] = None,
    upright: Annotated[bool, Option("--upright", help="Stand it on z = 0 around the origin.")] = False,
    rotate: Annotated[str | None, Option(metavar="X,Y,Z", help="Turn it about these axes in turn, in degrees.")] = None,
    shift: Annotated[str | None, Option(metavar="X,Y,Z", help="Move it.")] = None,
    closed: Closed = False,
    memory: Memory = 3.0,
    pictures: Annotated[
        bool, Option(" /--no-pictures", show_default=False, help="Skip preview.png and report.html.")
    ] = True,
) -> None:
    """Crop, scale, move or join a solid. The steps are taken in the order of the options below."""
    import numpy as np
    from scipy.spatial.transform import Rotation

    from surfrec.io.results.folder import SUMMARY, owning, read_summary
    from surfrec.io.results.solid_result import save_solid
    from surfrec.io.results.summary_text import scale_lines, solid_in_words
    from surfrec.solid import Solid, fused_of
    from surfrec.view.pictures import write_pictures

    bars, pairs = [_bar(each) for each in scale_bar or ()], pairs_of(pair)
    corners = numbers("--box", box, 6) if box else None
    angles, step = (numbers(flag, text or "0,0,0", 3) for flag, text in (("--rotate", rotate), ("--shift", shift)))
    is_moved = bars or scale is not None or onto or upright or rotate or shift
    if not (box or remove_table or largest or join or closed or is_moved):
        raise InputError("say what to change, as with --box, --remove-table, --scale-bar or --join. --help lists all.")
    if (bars and scale is not None) or (onto and (bars or join)):
        raise InputError("--scale-bar goes with neither --scale nor --onto, and --onto not with --join. Leave one out.")
    if (pairs and not (join or onto)) or (unit and not bars and scale is None):
        raise InputError("--pair is for --join or --onto, and --unit for --scale-bar or --scale. Leave it out.")
    if is_moved and (output / SUMMARY).exists() and "grid" in read_summary(output):
        raise InputError(f"{output}: it has a height field, which would stay behind in the old frame. Name another -o.")

    def cleaned(solid: "Solid") -> "Solid":
        solid = solid.without_table() if remove_table else solid
        return solid.largest_part() if largest else solid

    with Terminal(quiet=False).watching() as terminal, owning(output):
        solid = Solid.load(result, memory=memory)
        solid = cleaned(solid.cropped(corners) if corners else solid)
        if join:
            swapped = pairs and [each[::-1] for each in pairs]
            solid = solid.joined(cleaned(Solid.load(join)).coregistered(solid, pairs=swapped))
        if onto:
            solid = solid.coregistered(Solid.load(onto), pairs=pairs)
        if bars:
            solid = solid.scaled_to_bars(bars, unit or "mm")
        if scale is not None:
            solid = solid.scaled(scale, unit=unit)
        solid = solid.upright() if upright else solid
        if rotate or shift:
            turn = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
            solid = solid.moved(np.vstack([np.column_stack([turn, step]), [0, 0, 0, 1]]))
        solid = solid.closed() if closed else solid
        earlier = [read_summary(each) for each in (result, join) if each and each.is_dir()]
        inputs, warnings = ([line for each in earlier for line in each.get(key, [])] for key in ("inputs", "warnings"))
        warnings = [_EARLIER + each.removeprefix(_EARLIER) for each in warnings]
        facts = {"inputs": inputs, "warnings": warnings + terminal.warnings}
        save_solid(output, fused_of(solid), write_pictures if pictures else None, facts)
    record = read_summary(output)["solid"]
    say(f"Wrote {output}: {solid_in_words(record)}, in mesh.ply.", *scale_lines(record))


def _bar(text: str) -> tuple[list[float] | float, ...]:
    if len(given := numbers("--scale-bar", text)) not in (7, 8):
        raise InputError(f"--scale-bar takes two points' x, y and z, their distance and any sigma, not {text!r}.")
    return given[:3], given[3:6], *given[6:]
