"""A result in other formats, with sigma wherever the format can hold it."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec.exceptions import InputError, warn
from surfrec.geometry.units import metres_in
from surfrec.grid import Grid, frame_of
from surfrec.io.exports.mesh_formats import (
    MESH_WRITERS,
    Mesh,
    PaintedMesh,
    as_bytes,
    in_metres,
    sigma_colours,
    world_mesh,
    write_vtp,
)
from surfrec.io.exports.raster_formats import BANDED_WRITERS, Bands
from surfrec.io.rasters.x3p import write_x3p
from surfrec.io.results.folder import replacing_file
from surfrec.io.results.result_maps import Maps
from surfrec.solids.texture.atlas import Texture, bake

if TYPE_CHECKING:
    import xarray


def export(maps: Maps | Bands, path: Path) -> None:
    """The extension picks the format. Only those of `BANDED_WRITERS` take bands."""
    suffix = path.suffix.lower()
    if suffix not in (known := [*_WHOLE_WRITERS, *BANDED_WRITERS]):
        raise InputError(f"{path}: that format is not known. Use one of {', '.join(known)}, .html, .png, .pdf or .svg.")
    with replacing_file(path) as draft:
        if isinstance(maps, Maps) and suffix in _WHOLE_WRITERS:
            _WHOLE_WRITERS[suffix](maps, draft)
        else:
            BANDED_WRITERS[suffix](maps if isinstance(maps, Bands) else Bands.of(maps), draft)
    if suffix == ".csv" and (crs := frame_of(maps.grid).stating_unit()):
        _write_crs(path.with_suffix(".prj"), crs)


def to_xarray(maps: Maps) -> "xarray.Dataset":
    try:
        import xarray
    except ImportError:
        raise ImportError("this needs xarray. Install it with `pip install xarray`.") from None
    x, y = maps.grid.coordinates(np.arange(maps.grid.shape[0]), np.arange(maps.grid.shape[1]))
    crs = {"crs": maps.grid.crs} if maps.grid.crs else {}
    variables = {
        name: (
            ("y", "x", "band")[: raster.ndim],
            np.array(raster),
            crs | ({"units": unit} if (unit := maps.unit_of(name)) else {}),
        )
        for name, raster in maps.rasters.items()
    }
    return xarray.Dataset(variables, {"x": x, "y": y}, crs)


def export_textured(maps: Maps, path: Path, max_vertices: float, max_side: int) -> None:
    """Write a mesh with the texture of the maps' photographs."""
    with stage("decimating the mesh"):
        mesh = Mesh.of(maps).decimated(max_vertices)
    colours = maps.rasters["texture"][*mesh.cells.T] if "texture" in maps.rasters else None
    texture = bake(mesh.points, mesh.faces, maps.photographs, max_side, colours) if len(mesh.faces) else None
    with replacing_file(path) as draft:
        _write_mesh(maps, draft, mesh, texture)


def _write_mesh(maps: Maps, path: Path, mesh: Mesh | None = None, texture: Texture | None = None) -> None:
    """PLY and OBJ go back into mapping programs, so they keep a map's coordinates where they can."""
    suffix, has_colours = path.suffix.lower(), "texture" in maps.rasters
    points, sigma, faces, cells = (mesh or Mesh.of(maps)).in_true_shape(
        maps.grid, unit="m" if in_metres(path) else None, keeps_map=suffix in (".ply", ".obj")
    )
    picture = as_bytes(maps.rasters["texture"]) if has_colours else sigma_colours(maps.sigma)
    texture = texture or Texture.of_raster(picture, cells, faces)
    painted = PaintedMesh(points, sigma, faces, picture[*cells.T], has_colours, _upright_axes(maps.grid), texture)
    MESH_WRITERS[suffix](painted, path)


def _upright_axes(grid: Grid) -> FloatArray:
    """Return the ways to the right, away from the viewer and up. Off the map, up is the top of the rasters."""
    if grid.view is not None:
        right, down, ahead = grid.view.pose[:3, :3].T
        return np.array([right, ahead, -down])
    if grid.frame is not None:
        right, up, toward = grid.frame[:3, :3].T
        return np.array([right, -toward, up])
    return np.eye(3)


def _write_scan(maps: Maps, path: Path) -> None:
    grid = maps.grid
    if grid.view:
        raise InputError(f"{path.name}: X3P holds heights, and this is depth in a view. Export a mesh instead.")
    if metres_in(grid.unit) is None:
        warn(f"{path.name}: X3P is in metres, and the result's unit is unknown. Its numbers were written as they are.")
    metres, corner = metres_in(grid.unit) or 1.0, grid.coordinates(grid.shape[0] - 1, 0)
    ground = metres_in(frame_of(grid).ground_unit) or metres
    place = np.multiply(grid.spacing, ground), np.multiply(corner, ground * (grid.spacing == grid.cell))
    for target, values in ((path, maps.values), (path.with_stem(path.stem + "_sigma"), maps.sigma)):
        write_x3p(target, values.astype(float) * metres, *map(tuple, place))


def _write_crs(path: Path, crs: str) -> None:
    """One that is there already may belong to another file of the same name."""
    if not path.exists():
        path.write_text(crs, encoding="utf-8")
    elif path.read_text(encoding="utf-8", errors="replace") != crs:
        warn(
            f"{path}: it was there already, and was kept. Check that it suits the table, or remove it and export again."
        )


_WHOLE_WRITERS: dict[str, Callable[[Maps, Path], None]] = {
    **dict.fromkeys(MESH_WRITERS, _write_mesh),
    ".vtp": lambda maps, path: write_vtp(world_mesh(maps), path),
    ".x3p": _write_scan,
}
