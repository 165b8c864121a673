"""`--shape`, `--closed`, `--voxel` and `--box`: whether a run makes a solid beside its height field, and of what."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Option

from surfrec.cli.options import numbers
from surfrec.exceptions import InputError, warn

if TYPE_CHECKING:
    from surfrec.cameras.mvs.posed_camera import PosedCamera
    from surfrec.cli.run import Run
    from surfrec.solid import Solid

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
Box = Annotated[
    str | None, Option(metavar="X,Y,Z,X,Y,Z", help="Keep the part of the solid between these opposite corners.")
]
WholeScene = Annotated[
    bool, Option("--whole-scene", help="Keep the surroundings of the subject that the cameras aim at.")
]
NoTable = Annotated[bool, Option("--remove-table", help="Cut away the table or floor that the solid stands on.")]
Pairs = Annotated[
    list[str] | None,
    Option(metavar="X,Y,Z,X,Y,Z", help="A point on RESULT, and about the same on the other solid. Give three or more."),
]


def pairs_of(texts: list[str] | None) -> list[list[list[float]]] | None:
    return [[given[:3], given[3:]] for given in (numbers("--pair", each, 6) for each in texts)] if texts else None


class SolidWish(NamedTuple):
    shape: Shape
    closed: bool
    voxel: float | None
    box: list[float] | None
    whole_scene: bool
    remove_table: bool

    @classmethod
    def of(
        cls, shape: Shape, closed: bool, voxel: float | None, box: str | None, whole_scene: bool, remove_table: bool
    ) -> "SolidWish":
        """Any of the options but `whole_scene` asks for a solid."""
        from surfrec.solids.half_spaces import as_box

        if voxel is not None and not 0 < voxel < float("inf"):
            raise InputError(f"--voxel must be a positive size, not {voxel:g}.")
        corners = as_box(numbers("--box", box, 6)).ravel().tolist() if box else None
        if box and whole_scene:
            raise InputError("--box crops the solid, and --whole-scene keeps all of it. Leave one out.")
        if (is_asked := closed or voxel or box or remove_table) and shape is Shape.field:
            raise InputError(
                "--closed and --voxel apply to a solid, as do --box and --remove-table, and --shape field makes none. "
                "Leave one out."
            )
        return cls(Shape.solid if is_asked else shape, closed, voxel, corners, whole_scene, remove_table)

    def empty_solid(self, memory: float) -> "Solid":
        from surfrec.solid import Solid

        solid = Solid(self.voxel, memory=memory, box=self.box, whole_scene=self.whole_scene)
        return solid.closed() if self.closed and not self.remove_table else solid  # else `finished` closes it

    def finished(self, solid: "Solid") -> "Solid":
        """A table that is not found is only warned of, since the long work is done by then."""
        try:
            solid = solid.without_table() if self.remove_table else solid
        except InputError as error:
            warn(f"{error} The solid is kept whole.")
        return solid.closed() if self.closed and not solid.is_closed else solid


def add_solid(run: "Run", camera: "PosedCamera", wish: SolidWish, *, is_field_meant: bool = False) -> bool:
    """Give a run the solid that it should have, and tell whether that is its main result.

    `is_field_meant` keeps `auto` from starting one.
    """
    from surfrec.cameras.mvs.posed_camera import is_flight
    from surfrec.io.results.solid_result import has_solid, load_solid
    from surfrec.solid import solid_of

    update, memory = run.options.update, run.options.memory
    if wish.shape is Shape.field:
        return False
    if update and has_solid(update):
        if wish.voxel:
            warn(f"--voxel is not used, as the voxels of {update} carry over.")
        solid = solid_of(load_solid(update, closed=wish.closed), memory)
        run.keep_solid(wish.finished((solid.cropped(wish.box) if wish.box else solid).update(camera)))
    elif wish.shape is Shape.solid:
        if update:
            warn(f"{update} has no solid, so the new one holds only these views.")
        run.keep_solid(wish.finished(wish.empty_solid(memory).update(camera)))
    elif not (update or is_field_meant) and camera.needs_solid:
        try:
            run.keep_solid(wish.empty_solid(memory).update(camera))
        except InputError as error:  # it was not asked for, so the height field is still written
            warn(f"no solid was made. {error}")
    is_object = run.has_solid and not (is_field_meant or is_flight(camera))
    if not is_object or run.options.cell or memory < _ROOM_FOR_BOTH:  # else the height field is a small overview
        run.wait_for_solid()
    return is_object
