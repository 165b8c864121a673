"""`--shape`, `--closed` and `--voxel`: whether a run makes a solid beside its height field."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Option

from surfrec.exceptions import InputError, warn

if TYPE_CHECKING:
    from surfrec.cameras.mvs.posed_camera import PosedCamera
    from surfrec.cli.run import Run

_ROOM_FOR_BOTH = 3.0  # gigabytes, in which the work on a mesh takes more than an overview does


class Shape(StrEnum):
    auto, field, solid = "auto", "field", "solid"


_CHOICES = "auto|field|solid"
MadeShape = Annotated[
    Shape, Option(metavar=_CHOICES, help="auto adds a solid if one height field would drop much of what was seen.")
]
ReadShape = Annotated[Shape, Option(metavar=_CHOICES, help="Which to take of a result that has both.")]
Closed = Annotated[bool, Option("--closed", help="Make a watertight solid.")]
Voxel = Annotated[float | None, Option(metavar="SIZE", help="Of the solid's finest detail. [default: from the data]")]


class SolidWish(NamedTuple):
    shape: Shape
    closed: bool
    voxel: float | None

    @classmethod
    def of(cls, shape: Shape, closed: bool, voxel: float | None) -> "SolidWish":
        """Either of the other two asks for a solid."""
        if voxel is not None and not 0 < voxel < float("inf"):
            raise InputError(f"--voxel must be a positive size, not {voxel:g}.")
        if (closed or voxel) and shape is Shape.field:
            raise InputError("--closed and --voxel apply to a solid, and --shape field makes none. Leave one out.")
        return cls(Shape.solid if closed or voxel else shape, closed, voxel)


def add_solid(run: "Run", camera: "PosedCamera", wish: SolidWish, *, is_field_meant: bool = False) -> bool:
    """Give a run the solid that it should have, and tell whether that is its main result.

    `is_field_meant` keeps `auto` from starting one.
    """
    from surfrec.cameras.mvs.posed_camera import is_flight
    from surfrec.io.results.solid_result import has_solid, load_solid
    from surfrec.solid import Solid, solid_of

    update, memory = run.options.update, run.options.memory
    if wish.shape is Shape.field:
        return False
    if update and has_solid(update):
        if wish.voxel:
            warn(f"--voxel is not used, as the voxels of {update} carry over.")
        run.keep_solid(solid_of(load_solid(update, closed=wish.closed), memory).update(camera))
    elif wish.shape is Shape.solid:
        if update:
            warn(f"{update} has no solid, so the new one holds only these views.")
        empty = Solid(wish.voxel, memory=memory)
        run.keep_solid((empty.closed() if wish.closed else empty).update(camera))
    elif not (update or is_field_meant) and camera.needs_solid:
        try:
            run.keep_solid(Solid(memory=memory).update(camera))
        except InputError as error:  # it was not asked for, so the height field is still written
            warn(f"no solid was made. {error}")
    is_object = run.has_solid and not (is_field_meant or is_flight(camera))
    if not is_object or run.options.cell or memory < _ROOM_FOR_BOTH:  # else the height field is a small overview
        run.wait_for_solid()
    return is_object
