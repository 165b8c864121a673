"""Rasters as triangles, and the mesh formats: PLY, OBJ, STL, glTF and VTP.

Most are written here because VTK's writers drop sigma, or the digits of map coordinates.
"""

import base64
import io
import json
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.exceptions import InputError, warn
from surfrec.geometry.units import conversion
from surfrec.grid import frame_of
from surfrec.io.results.result_maps import Maps

if TYPE_CHECKING:
    import pyvista

_DISTORTED = 0.1  # Web Mercator is beyond this in most of the world, and polar and national maps are within it


def triangles(maps: Maps, shown: BoolArray | None = None) -> IntArray:
    """(count, 3) cells, facing up or toward the camera. None spans a jump, so there are no skirts."""
    state = (1 / maps.values if maps.grid.view else maps.values).astype(float)
    if shown is not None:
        state[~shown] = np.nan
    cells = np.arange(state.size, dtype=np.int32).reshape(state.shape)
    limit = maps.jump * maps.stride**0.6 or np.inf  # decimation lengthens the steps of slopes, but not of jumps
    first, below, beside, last = np.s_[:-1, :-1], np.s_[1:, :-1], np.s_[:-1, 1:], np.s_[1:, 1:]
    faces = []
    for corners in ((first, below, beside), (beside, below, last)):
        a, b, c = (state[corner] for corner in corners)
        whole = np.maximum(np.maximum(a, b), c) - np.minimum(np.minimum(a, b), c) <= limit
        faces.append(np.column_stack([cells[corner][whole] for corner in corners]))
    return np.concatenate(faces)


class Mesh(NamedTuple):
    """The points of the cells that are `inside` the mask, with their sigmas, and triangles over them."""

    points: FloatArray
    sigma: FloatArray
    faces: IntArray
    inside: BoolArray


def world_points(maps: Maps) -> tuple[FloatArray, BoolArray]:
    """Return the points in the result's own coordinates, and which cells those are."""
    inside = np.isfinite(maps.values)
    x, y = maps.grid.coordinates(*np.nonzero(inside))
    return maps.grid.world_points(x, y, maps.values[inside].astype(float)), inside


def true_mesh(maps: Maps, *, unit: str | None = None, keeps_map: bool = True) -> Mesh:
    """Return a mesh of the true shape: all three axes have one unit, by default that of the ground.

    It keeps the map's x and y, unless those are degrees or far from true to scale. Without `keeps_map`, any
    distortion counts.
    """
    grid, frame, (points, inside) = maps.grid, frame_of(maps.grid), world_points(maps)
    ground_unit = frame.ground_unit or grid.unit
    distortion = np.abs(np.divide(grid.spacing, grid.cell) - 1).max()
    if frame.is_in_degrees or distortion > _DISTORTED * keeps_map:
        x, y = np.mean(np.reshape(grid.bounds, (2, 2)), axis=0)
        points[:, 0], points[:, 1] = frame.positions_in(frame.around(x, y), points[:, 0], points[:, 1])
        ground_unit = "m"
        warn(f"a mesh in {frame.place} would be out of shape, so this is in metres east and north of {x:.9g}, {y:.9g}.")
    elif unit is None and conversion(grid.unit, ground_unit) != 1:
        warn(f"the mesh has its heights and their sigma in {ground_unit}, as its x and y are, and not in {grid.unit}.")
    across, up = (conversion(each, unit or ground_unit) for each in (ground_unit, grid.unit))
    faces = (np.cumsum(inside, dtype=np.int32) - 1)[triangles(maps)]
    return Mesh(points * [across, across, up], maps.sigma[inside] * up, faces, inside)


def world_mesh(maps: Maps) -> "pyvista.PolyData":
    import pyvista

    points, sigma, faces, inside = true_mesh(maps)
    mesh = pyvista.PolyData.from_regular_faces(points, faces) if len(faces) else pyvista.PolyData(points)
    mesh.point_data["sigma"] = sigma.astype(np.float32)
    for name in (maps.quantity, "support", "texture"):
        if name in maps.rasters:
            values = maps.stored(name)[inside]
            mesh.point_data[name] = np.ascontiguousarray(values[:, :3]) if name == "texture" else values
    return mesh


class PaintedMesh(NamedTuple):
    """What the formats take.

    Attributes
    ----------
    colours : 8-bit, for each vertex; or, with `inside`, a picture whose marked pixels are the vertices.
    has_colours : they are the subject's own, and not sigma's.
    up : the world's way up.
    inferred : which vertices only close the mesh.
    """

    points: FloatArray
    sigma: FloatArray
    faces: IntArray
    colours: np.ndarray
    has_colours: bool
    up: FloatArray
    inside: BoolArray | None = None
    inferred: BoolArray | None = None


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
    columns["float sigma"] = mesh.sigma.astype("<f4")
    if mesh.has_colours:
        colours = mesh.colours if mesh.inside is None else mesh.colours[mesh.inside]
        columns |= dict(zip(("uchar red", "uchar green", "uchar blue"), colours.T, strict=True))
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
    """A picture goes beside it, with a material file. Colours of vertices follow their coordinates."""
    _require_faces(mesh, path)
    with path.open("w", encoding="utf-8") as file:
        if mesh.inside is None:
            np.savetxt(file, np.column_stack([mesh.points, mesh.colours / 255]), "v %.12g %.12g %.12g %.3f %.3f %.3f")
            np.savetxt(file, mesh.faces + 1, "f %d %d %d")
            return
        stem = re.sub(r"\s", "_", path.stem)  # the format has no way to quote a space
        path.with_name(f"{stem}_texture.png").write_bytes(_as_png(mesh.colours))
        material = f"newmtl surface\nKd 1 1 1\nmap_Kd {stem}_texture.png\n"
        path.with_name(f"{stem}.mtl").write_text(material, encoding="utf-8")
        file.write(f"mtllib {stem}.mtl\nusemtl surface\n")
        np.savetxt(file, mesh.points, "v %.12g %.12g %.12g")
        np.savetxt(file, _texture_places(mesh.inside) * [1, -1] + [0, 1], "vt %.6f %.6f")
        np.savetxt(file, np.repeat(mesh.faces + 1, 2, axis=1), "f %d/%d %d/%d %d/%d")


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
    """Sigma is `_SIGMA`. The nodes hold the offset, and turn the world to glTF's y-up."""
    _require_faces(mesh, path)
    centre = mesh.points.mean(axis=0)
    local = (mesh.points - centre).astype("<f4")
    if mesh.inside is None:
        paint, places, pictures = "COLOR_0", (mesh.colours / 255) ** 2.2, []  # which are linear in light
    else:
        paint, places, pictures = "TEXCOORD_0", _texture_places(mesh.inside), [_as_png(mesh.colours)]
    arrays = [local, places.astype("<f4"), mesh.sigma.astype("<f4"), mesh.faces.astype("<u4").ravel()]
    blobs = [array.tobytes() for array in arrays] + pictures
    starts = np.cumsum([0, *map(len, blobs)]).tolist()
    kinds = zip(arrays, ("VEC3", f"VEC{places.shape[1]}", "SCALAR", "SCALAR"), (5126, 5126, 5126, 5125), strict=True)
    accessors: list[dict[str, Any]] = [
        {"bufferView": k, "componentType": code, "count": len(array), "type": kind}
        for k, (array, kind, code) in enumerate(kinds)
    ]
    accessors[0] |= {"min": local.min(axis=0).tolist(), "max": local.max(axis=0).tolist()}
    binary = b"".join(blobs) + bytes(-starts[-1] % 4)
    material = {"metallicFactor": 0} | ({"baseColorTexture": {"index": 0}} if pictures else {})
    model: dict[str, Any] = {
        "asset": {"version": "2.0", "generator": "surfrec"},
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"children": [1], "rotation": _rotation_to_y(mesh.up)}, {"mesh": 0, "translation": centre.tolist()}],
        "meshes": [
            {"primitives": [{"attributes": {"POSITION": 0, paint: 1, "_SIGMA": 2}, "indices": 3, "material": 0}]}
        ],
        "materials": [{"pbrMetallicRoughness": material, "doubleSided": True}],
        "accessors": accessors,
        "bufferViews": [
            {"buffer": 0, "byteOffset": start, "byteLength": len(blob)}
            for start, blob in zip(starts, blobs, strict=False)
        ],
        "buffers": [{"byteLength": len(binary)}],
    }
    if pictures:
        model |= {"textures": [{"source": 0}], "images": [{"bufferView": 4, "mimeType": "image/png"}]}
    return model, binary


def _rotation_to_y(up: FloatArray) -> list[float]:
    """Return the quaternion, as x, y, z and w, of the shortest rotation that takes a direction to y."""
    quaternion = np.array([-up[2], 0, up[0], 1 + up[1]], float)
    return (quaternion / np.linalg.norm(quaternion)).tolist() if quaternion[3] > 1e-9 else [1, 0, 0, 0]


def _require_faces(mesh: PaintedMesh, path: Path) -> None:
    if not len(mesh.faces):
        raise InputError(f"{path.name}: the surface has no triangles. Export its points, as CSV or PLY.")


def _texture_places(inside: BoolArray) -> FloatArray:
    return (np.argwhere(inside)[:, ::-1] + 0.5) / inside.shape[::-1]


def _as_png(picture: np.ndarray) -> bytes:
    from PIL import Image

    Image.fromarray(picture).save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()


MESH_WRITERS: dict[str, Callable[[PaintedMesh, Path], None]] = {
    ".ply": _write_ply,
    ".obj": _write_obj,
    ".glb": _write_gltf,
    ".gltf": _write_gltf,
    ".stl": _write_stl,
}
