"""A solid's mesh in the formats of other programs."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from surfrec.exceptions import InputError
from surfrec.geometry.units import conversion
from surfrec.io.exports.mesh_formats import MESH_WRITERS, PaintedMesh, as_bytes, in_metres, sigma_colours, write_vtp
from surfrec.io.results.folder import replacing_file
from surfrec.solids.mesh import SolidMesh

if TYPE_CHECKING:
    import pyvista

SOLID_SUFFIXES = (*MESH_WRITERS, ".vtp", ".html", ".png", ".pdf", ".svg")


def export_mesh(mesh: SolidMesh, path: Path) -> None:
    """The extension picks the format."""
    suffix = path.suffix.lower()
    if suffix not in SOLID_SUFFIXES:
        raise InputError(f"{path}: a solid has no such format. Use one of {', '.join(SOLID_SUFFIXES)}.")
    with replacing_file(path) as draft:
        if suffix == ".vtp":
            write_vtp(as_polydata(mesh), draft)
            return
        factor = conversion(mesh.setting.unit, "m") if in_metres(path) else 1
        has_colours = mesh.colours is not None
        colours = as_bytes(mesh.colours) if mesh.colours is not None else sigma_colours(mesh.sigma)
        painted = PaintedMesh(
            factor * mesh.points, factor * mesh.sigma, mesh.faces, colours, has_colours, mesh.setting.up
        )
        MESH_WRITERS[suffix](painted._replace(inferred=mesh.inferred if mesh.is_closed else None), draft)


def vertex_layers(mesh: SolidMesh) -> dict[str, np.ndarray]:
    """Return what there is to show at each vertex, by name."""
    layers = {"sigma": mesh.sigma} | ({"shape_sigma": mesh.shape_sigma} if mesh.pose_errors else {})
    layers["support"] = mesh.support
    if mesh.is_closed:
        layers["inferred"] = mesh.inferred.astype(np.uint8)
    return layers if mesh.colours is None else layers | {"texture": as_bytes(mesh.colours)}


def as_polydata(mesh: SolidMesh) -> "pyvista.PolyData":
    import pyvista

    data = pyvista.PolyData.from_regular_faces(mesh.points.copy(), mesh.faces, deep=True)
    for name, values in vertex_layers(mesh).items():
        data.point_data[name] = values.copy()
    data.set_active_scalars("sigma")
    return data
