"""Rasters as triangles, and the mesh formats: PLY, OBJ, STL, glTF and VTP.

Most are written here because VTK's writers drop sigma, or the digits of map coordinates.
"""

import base64
import json
import re
import struct
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.exceptions import InputError, warn
from surfrec.geometry.units import conversion
from surfrec.grid import Grid, frame_of
from surfrec.io.results.result_maps import Maps
from surfrec.solids.decimation import collapsed
from surfrec.solids.texture.atlas import Texture
from surfrec.solids.topology import area_vectors, unit

if TYPE_CHECKING:
    import pyvista

_DISTORTED = 0.1  # Web Mercator is beyond this in most of the world, and polar and national maps are within it
_ROWS_AT_ONCE = 10_000
TEXTURED_SUFFIXES = (".obj", ".glb", ".gltf")
_GL_TYPES, _GL_SHAPES = {"f": 5126, "u": 5125}, {1: "SCALAR", 2: "VEC2", 3: "VEC3"}
_Z_UP_TO_GLTF = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])


def triangles(maps: Maps, shown: BoolArray | None = None) -> IntArray:
    """(count, 3) cells, facing up or toward the camera.

    None spans a jump, so there are no skirts. On a map with photographs those are walls, which they can paint.
    """
    state = (1 / maps.values if maps.grid.view else maps.values).astype(float)
    if shown is not None:
        state[~shown] = np.nan
    cells = np.arange(state.size, dtype=np.int32).reshape(state.shape)
    limit = maps.jump * maps.stride**0.6 or np.inf  # decimation lengthens the steps of slopes, but not of jumps
    limit = np.inf if maps.photographs and not maps.grid.view else limit
    first, below, beside, last = np.s_[:-1, :-1], np.s_[1:, :-1], np.s_[:-1, 1:], np.s_[1:, 1:]
    faces = []
    for corners in ((first, below, beside), (beside, below, last)):
        a, b, c = (state[corner] for corner in corners)
        whole = np.maximum(np.maximum(a, b), c) - np.minimum(np.minimum(a, b), c) <= limit
        faces.append(np.column_stack([cells[corner][whole] for corner in corners]))
    return np.concatenate(faces)


class Mesh(NamedTuple):
    """Points with their sigmas and their `cells`, as (row, column), and triangles over them."""

    points: FloatArray
    sigma: FloatArray
    faces: IntArray
    cells: IntArray

    @classmethod
    def of(cls, maps: Maps) -> "Mesh":
        """Return that of every cell, in the result's own coordinates."""
        points, inside = world_points(maps)
        faces = (np.cumsum(inside, dtype=np.int32) - 1)[triangles(maps)]
        return cls(points, maps.sigma[inside], faces, np.argwhere(inside))

    def decimated(self, max_vertices: float) -> "Mesh":
        """Spend the vertices on edges and walls, and not on flat ground."""
        if len(self.points) <= max_vertices or not len(self.faces):
            return self
        points, faces, nearest = collapsed(self.points, self.faces, max_vertices)
        return Mesh(points, self.sigma[nearest], faces, self.cells[nearest])

    def in_true_shape(self, grid: Grid, *, unit: str | None = None, keeps_map: bool = True) -> "Mesh":
        """Give all three axes one unit, by default that of the ground.

        It keeps the map's x and y, unless those are degrees or far from true to scale. Without `keeps_map`, any
        distortion counts.
        """
        frame, points = frame_of(grid), self.points.copy()
        ground_unit = frame.ground_unit or grid.unit
        distortion = np.abs(np.divide(grid.spacing, grid.cell) - 1).max()
        if frame.is_in_degrees or distortion > _DISTORTED * keeps_map:
            x, y = np.mean(np.reshape(grid.bounds, (2, 2)), axis=0)
            points[:, 0], points[:, 1] = frame.positions_in(frame.around(x, y), points[:, 0], points[:, 1])
            ground_unit = "m"
            warn(
                f"a mesh in {frame.place} would be out of shape, so this is in metres east and north of "
                f"{x:.9g}, {y:.9g}."
            )
        elif unit is None and conversion(grid.unit, ground_unit) != 1:
            warn(
                f"the mesh has its heights and their sigma in {ground_unit}, as its x and y are, and not in "
                f"{grid.unit}."
            )
        across, up = (conversion(each, unit or ground_unit) for each in (ground_unit, grid.unit))
        return self._replace(points=points * [across, across, up], sigma=self.sigma * up)


def world_points(maps: Maps) -> tuple[FloatArray, BoolArray]:
    """Return the points in the result's own coordinates, and which cells those are."""
    inside = np.isfinite(maps.values)
    x, y = maps.grid.coordinates(*np.nonzero(inside))
    return maps.grid.world_points(x, y, maps.values[inside].astype(float)), inside


def world_mesh(maps: Maps) -> "pyvista.PolyData":
    import pyvista

    points, sigma, faces, cells = Mesh.of(maps).in_true_shape(maps.grid)
    mesh = pyvista.PolyData.from_regular_faces(points, faces) if len(faces) else pyvista.PolyData(points)
    mesh.point_data["sigma"] = sigma.astype(np.float32)
    for name in (maps.quantity, "support", "texture"):
        if name in maps.rasters:
            values = maps.stored(name)[*cells.T]
            mesh.point_data[name] = np.ascontiguousarray(values[:, :3]) if name == "texture" else values
    return mesh


class PaintedMesh(NamedTuple):
    """What the formats take.

    Attributes
    ----------
    colours : 8-bit, for each vertex.
    has_colours : they are the subject's own, and not sigma's.
    axes : the rows of a rotation after which z is up, and the front faces −y.
    texture : which takes the place of the colours, where a format has one.
    inferred : which vertices only close the mesh.
    fields : more numbers at each vertex, by name, which PLY takes. The first stands in for sigma as its "quality".
    """

    points: FloatArray
    sigma: FloatArray
    faces: IntArray
    colours: np.ndarray
    has_colours: bool
    axes: FloatArray
    texture: Texture | None = None
    inferred: BoolArray | None = None
    fields: Mapping[str, np.ndarray] = {}

    def normals(self) -> FloatArray:
        """Return unit vectors for shading. A vertex without triangles gets the way up."""
        vectors = area_vectors(self.points - self.points.mean(axis=0), self.faces)
        return unit(np.where(vectors.any(axis=1, keepdims=True), vectors / (np.abs(vectors).max() or 1), self.axes[2]))


def as_bytes(colours: FloatArray) -> np.ndarray:
    """Return 8-bit colours, with grey where there are none."""
    return np.rint(255 * np.nan_to_num(colours, nan=0.6)).astype(np.uint8)


def sigma_colours(sigma: FloatArray) -> np.ndarray:
    """Return 8-bit colours from dark to bright."""
    from matplotlib import colormaps

    logs = np.log(sigma)
    low, high = np.nanpercentile(logs, [1, 99])
    return colormaps["inferno"]((logs - low) / (high - low or 1), bytes=True)[..., :3]


def in_metres(path: Path) -> bool:
    """Tell whether a format prescribes them."""
    return path.suffix.lower() in (".glb", ".gltf")


def write_vtp(mesh: Any, path: Path) -> None:
    """VTK only logs that it could not write a file, so Python writes it."""
    from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

    writer = vtkXMLPolyDataWriter()
    writer.SetInputData(mesh)
    writer.SetDataModeToBinary()
    writer.WriteToOutputStringOn()
    writer.Write()
    path.write_text(writer.GetOutputString(), encoding="utf-8")


def _write_ply(mesh: PaintedMesh, path: Path) -> None:
    columns = {f"double {name}": axis.astype("<f8") for name, axis in zip("xyz", mesh.points.T, strict=True)}
    # CloudCompare loads a field whose name starts with "scalar_", and MeshLab one that is called "quality".
    scalars = {**mesh.fields, "sigma": mesh.sigma}
    floats = {"sigma": mesh.sigma, **{f"scalar_{name}": values for name, values in scalars.items()}}
    floats["quality"] = np.nan_to_num(next(iter(scalars.values())))
    columns |= {f"float {name}": values.astype("<f4") for name, values in floats.items()}
    if mesh.has_colours:
        columns |= dict(zip(("uchar red", "uchar green", "uchar blue"), mesh.colours.T, strict=True))
    if mesh.inferred is not None:
        columns["uchar inferred"] = mesh.inferred.astype(np.uint8)
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(mesh.points)}",
        *(f"property {each}" for each in columns),
    ]
    header += [f"element face {len(mesh.faces)}", "property list uchar int vertex_indices", "end_header", ""]
    with path.open("wb") as file:
        file.write("\n".join(header).encode())
        np.rec.fromarrays(list(columns.values())).tofile(file)
        np.rec.fromarrays([np.full(len(mesh.faces), 3, np.uint8), *mesh.faces.astype("<i4").T]).tofile(file)


def _write_obj(mesh: PaintedMesh, path: Path) -> None:
    """A texture goes beside it, with a material file. Colours of vertices follow their coordinates."""
    _require_faces(mesh, path)
    with path.open("w", encoding="utf-8") as file:
        if (texture := mesh.texture) is None:
            _write_rows(file, "v %.12g %.12g %.12g %.3f %.3f %.3f", mesh.points, mesh.colours / 255)
            corner, indices = "%d//%d", [mesh.faces, mesh.faces]
        else:
            stem = re.sub(r"\s", "_", path.stem)  # the format has no way to quote a space
            kind, picture = texture.encoded()
            name = f"{stem}_texture.{kind.replace('jpeg', 'jpg')}"
            path.with_name(name).write_bytes(picture)
            material = f"newmtl surface\nKd 1 1 1\nKs 0 0 0\nmap_Kd {name}\n"
            path.with_name(f"{stem}.mtl").write_text(material, encoding="utf-8")
            file.write(f"mtllib {stem}.mtl\nusemtl surface\n")
            _write_rows(file, "v %.12g %.12g %.12g", mesh.points)
            _write_rows(file, "vt %.6f %.6f", texture.uv * [1, -1] + [0, 1])
            corner, indices = "%d/%d/%d", [mesh.faces, texture.faces, mesh.faces]
        _write_rows(file, "vn %.3f %.3f %.3f", mesh.normals())
        _write_rows(file, f"f {corner} {corner} {corner}", np.dstack(indices).reshape(len(mesh.faces), -1) + 1)


def _write_rows(file: TextIO, row: str, *columns: np.ndarray) -> None:
    """Do as `numpy.savetxt` does, but with many rows in each call, which is three times as fast."""
    for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
        table = np.hstack([each[start : start + _ROWS_AT_ONCE] for each in columns])
        file.write(f"{row}\n" * len(table) % tuple(table.ravel().tolist()))


def _write_stl(mesh: PaintedMesh, path: Path) -> None:
    _require_faces(mesh, path)
    points, faces = mesh.points, mesh.faces
    if np.abs(points).max() > 100 * np.ptp(points, axis=0).max():
        corner = points.min(axis=0).round()
        points = points - corner
        warn(f"{path.name}: STL has too few digits for map coordinates, so {corner.tolist()} was subtracted.")
    records = np.zeros(len(faces), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])
    normals = np.cross(points[faces[:, 1]] - points[faces[:, 0]], points[faces[:, 2]] - points[faces[:, 0]])
    records["normal"], records["corners"] = (
        normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300),
        points[faces],
    )
    path.write_bytes(b"surfrec".ljust(80) + struct.pack("<I", len(faces)) + records.tobytes())


def _write_gltf(mesh: PaintedMesh, path: Path) -> None:
    model, binary = _gltf_model(mesh, path)
    if path.suffix.lower() == ".gltf":
        model["buffers"][0]["uri"] = "data:application/octet-stream;base64," + base64.b64encode(binary).decode()
        path.write_text(json.dumps(model))
        return
    text = json.dumps(model).encode()
    text += b" " * (-len(text) % 4)
    head = struct.pack("<4sIII4s", b"glTF", 2, 28 + len(text) + len(binary), len(text), b"JSON")
    path.write_bytes(head + text + struct.pack("<I4s", len(binary), b"BIN") + binary)


def _gltf_model(mesh: PaintedMesh, path: Path) -> tuple[dict[str, Any], bytes]:
    """Sigma is `_SIGMA`. The nodes hold the offset, and turn the world to glTF's axes: y is up, and z to the front."""
    from scipy.spatial.transform import Rotation

    _require_faces(mesh, path)
    centre, texture = mesh.points.mean(axis=0), mesh.texture
    at_vertices = {"POSITION": mesh.points - centre, "NORMAL": mesh.normals(), "_SIGMA": mesh.sigma[:, None]}
    if texture is None:
        at_vertices["COLOR_0"], faces = (mesh.colours / 255) ** 2.2, mesh.faces  # which are linear in light
    else:
        at_vertices = {name: values[texture.vertices] for name, values in at_vertices.items()}
        at_vertices["TEXCOORD_0"], faces = texture.uv, texture.faces
    arrays = [*(values.astype("<f4") for values in at_vertices.values()), faces.astype("<u4").reshape(-1, 1)]
    accessors: list[dict[str, Any]] = [
        {
            "bufferView": k,
            "componentType": _GL_TYPES[each.dtype.kind],
            "count": len(each),
            "type": _GL_SHAPES[each.shape[1]],
        }
        for k, each in enumerate(arrays)
    ]
    accessors[0] |= {"min": arrays[0].min(axis=0).tolist(), "max": arrays[0].max(axis=0).tolist()}
    blobs, material = [array.tobytes() for array in arrays], {"metallicFactor": 0}
    rotation = Rotation.from_matrix(_Z_UP_TO_GLTF @ mesh.axes).as_quat().tolist()
    attributes = {name: k for k, name in enumerate(at_vertices)}
    model: dict[str, Any] = {
        "asset": {"version": "2.0", "generator": "surfrec"},
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"children": [1], "rotation": rotation}, {"mesh": 0, "translation": centre.tolist()}],
        "meshes": [{"primitives": [{"attributes": attributes, "indices": len(attributes), "material": 0}]}],
        "materials": [{"pbrMetallicRoughness": material, "doubleSided": True}],
        "accessors": accessors,
    }
    if texture is not None:
        kind, picture = texture.encoded()
        model["materials"][0]["pbrMetallicRoughness"]["baseColorTexture"] = {"index": 0}
        model |= {"textures": [{"source": 0}], "images": [{"bufferView": len(blobs), "mimeType": f"image/{kind}"}]}
        blobs.append(picture)
    starts = np.cumsum([0, *map(len, blobs)]).tolist()
    binary = b"".join(blobs) + bytes(-starts[-1] % 4)
    views = zip(starts, blobs, strict=False)
    model["bufferViews"] = [{"buffer": 0, "byteOffset": start, "byteLength": len(blob)} for start, blob in views]
    return model | {"buffers": [{"byteLength": len(binary)}]}, binary


def _require_faces(mesh: PaintedMesh, path: Path) -> None:
    if not len(mesh.faces):
        raise InputError(f"{path.name}: the surface has no triangles. Export its points, as CSV or PLY.")


MESH_WRITERS: dict[str, Callable[[PaintedMesh, Path], None]] = {
    ".ply": _write_ply,
    ".obj": _write_obj,
    ".glb": _write_gltf,
    ".gltf": _write_gltf,
    ".stl": _write_stl,
}
