"""A solid's mesh in the formats of other programs."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from surfrec.exceptions import InputError
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import conversion
from surfrec.io.exports.las_output import SURFACE_FIELDS, add_fields, new_header, surface_points
from surfrec.io.exports.mesh_formats import (
    MESH_WRITERS,
    TEXTURED_SUFFIXES,
    PaintedMesh,
    as_bytes,
    in_metres,
    sigma_colours,
    write_vtp,
)
from surfrec.io.results.folder import replacing_file
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.mesh_measures import Difference
from surfrec.solids.texture.atlas import Texture, bake

if TYPE_CHECKING:
    import pyvista

SOLID_SUFFIXES = (*MESH_WRITERS, ".vtp", ".html", ".png", ".pdf", ".svg")
DIFFERENCE_SUFFIXES = (".ply", ".vtp")
_DIFFERENCE_COLOURS = np.array([(217, 212, 199), (200, 50, 40), (90, 90, 90), (40, 100, 190)], np.uint8)  # by its sign
_CLOUD_SUFFIXES = (".las", ".laz")  # which take the height field of a result that has both, unless asked


def texture_for(mesh: SolidMesh, path: Path, max_side: int) -> Texture | None:
    """Bake the photographs onto a mesh, if it has any and the file's format takes a texture."""
    is_wanted = mesh.photographs and path.suffix.lower() in TEXTURED_SUFFIXES
    return bake(mesh.points, mesh.faces, mesh.photographs, max_side) if is_wanted else None


def export_mesh(mesh: SolidMesh, path: Path, texture: Texture | None = None) -> None:
    """The extension picks the format."""
    suffix = path.suffix.lower()
    if suffix not in (known := (*SOLID_SUFFIXES, *_CLOUD_SUFFIXES)):
        raise InputError(f"{path}: a solid has no such format. Use one of {', '.join(known)}.")
    with replacing_file(path) as draft:
        if suffix in _CLOUD_SUFFIXES:
            _write_cloud(mesh, draft)
            return
        if suffix == ".vtp":
            write_vtp(as_polydata(mesh), draft)
            return
        factor = conversion(mesh.setting.unit, "m") if in_metres(path) else 1
        has_colours = mesh.colours is not None
        colours = as_bytes(mesh.colours) if mesh.colours is not None else sigma_colours(mesh.sigma)
        axes = mesh.setting.upright_axes()
        painted = PaintedMesh(
            factor * mesh.points, factor * mesh.sigma, mesh.faces, colours, has_colours, axes, texture
        )
        MESH_WRITERS[suffix](painted._replace(inferred=mesh.inferred if mesh.is_closed else None), draft)


def export_difference(mesh: SolidMesh, difference: Difference, path: Path) -> None:
    """Write a mesh with the `difference` at each vertex, its sigma, and whether that is `significant`.

    It is red where it lies significantly outside the other solid, blue where inside, and dark where it is not compared.
    """
    sign = np.where(np.isnan(difference.mean), 2, np.sign(difference.mean) * difference.significant).astype(int)
    colours, fields = _DIFFERENCE_COLOURS[sign], {"difference": difference.mean, "significant": difference.significant}
    with replacing_file(path) as draft:
        if path.suffix.lower() == ".ply":
            painted = PaintedMesh(mesh.points, difference.sigma, mesh.faces, colours, True, np.eye(3), fields=fields)
            return MESH_WRITERS[".ply"](painted, draft)
        data = as_polydata(mesh)
        data.point_data.update({name: 1.0 * values for name, values in (fields | {"sigma": difference.sigma}).items()})
        write_vtp(data, draft)


def _write_cloud(mesh: SolidMesh, path: Path) -> None:
    import laspy

    frame, colours = MapFrame.of(mesh.setting.crs, mesh.setting.unit), vertex_layers(mesh).get("texture")
    header = new_header(mesh.points.min(axis=0), mesh.points.max(axis=0), frame, has_colours=colours is not None)
    add_fields(header, SURFACE_FIELDS)
    with laspy.open(path, "w", header=header) as file:
        file.write_points(surface_points(mesh.points, mesh.sigma, mesh.inferred, colours, header))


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
