"""Mesh formats. They are written here because VTK's writers drop sigma, or the digits of map coordinates."""

import base64
import io
import json
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.errors import InputError, warn
from surfrec.io.exports.triangles import Mesh, true_mesh
from surfrec.io.results.maps import Maps


def write_ply(maps: Maps, path: Path) -> None:
    points, sigma, faces, inside = true_mesh(maps)
    columns = {f"double {name}": axis.astype("<f8") for name, axis in zip("xyz", points.T, strict=True)}
    columns["float sigma"] = sigma.astype("<f4")
    if "texture" in maps.rasters:
        columns |= dict(zip(("uchar red", "uchar green", "uchar blue"), _colours(maps)[inside].T, strict=True))
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(points)}",
        *(f"property {each}" for each in columns),
    ]
    header += [f"element face {len(faces)}", "property list uchar int vertex_indices", "end_header", ""]
    with path.open("wb") as file:
        file.write("\n".join(header).encode())
        np.rec.fromarrays(list(columns.values())).tofile(file)
        np.rec.fromarrays([np.full(len(faces), 3, np.uint8), *faces.astype("<i4").T]).tofile(file)


def write_obj(maps: Maps, path: Path) -> None:
    """With a material file and a picture beside it."""
    points, _, faces, inside = _with_faces(true_mesh(maps), path)
    stem = re.sub(r"\s", "_", path.stem)  # the format has no way to quote a space
    path.with_name(f"{stem}_texture.png").write_bytes(_picture(maps))
    path.with_name(f"{stem}.mtl").write_text(f"newmtl surface\nKd 1 1 1\nmap_Kd {stem}_texture.png\n", encoding="utf-8")
    with path.open("w", encoding="utf-8") as file:
        file.write(f"mtllib {stem}.mtl\nusemtl surface\n")
        np.savetxt(file, points, "v %.12g %.12g %.12g")
        np.savetxt(file, _texture_places(inside) * [1, -1] + [0, 1], "vt %.6f %.6f")
        np.savetxt(file, np.repeat(faces + 1, 2, axis=1), "f %d/%d %d/%d %d/%d")


def write_stl(maps: Maps, path: Path) -> None:
    points, _, faces, _ = _with_faces(true_mesh(maps, keeps_map=False), path)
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


def write_gltf(maps: Maps, path: Path) -> None:
    """In metres, with sigma as `_SIGMA`. The node holds the offset, and turns the world to glTF's y-up."""
    points, sigma, faces, inside = _with_faces(true_mesh(maps, unit="m", keeps_map=False), path)
    centre = points.mean(axis=0)
    local = (points - centre).astype("<f4")
    arrays = [
        local,
        _texture_places(inside).astype("<f4"),
        sigma.astype("<f4"),
        faces.astype("<u4").ravel(),
    ]
    blobs = [array.tobytes() for array in arrays] + [_picture(maps)]
    starts = np.cumsum([0, *map(len, blobs)]).tolist()
    kinds = zip(arrays, ("VEC3", "VEC2", "SCALAR", "SCALAR"), (5126, 5126, 5126, 5125), strict=True)
    accessors: list[dict[str, Any]] = [
        {"bufferView": k, "componentType": code, "count": len(array), "type": kind}
        for k, (array, kind, code) in enumerate(kinds)
    ]
    accessors[0] |= {"min": local.min(axis=0).tolist(), "max": local.max(axis=0).tolist()}
    is_map = maps.grid.view is None and maps.grid.frame is None
    binary = b"".join(blobs) + bytes(-starts[-1] % 4)
    model: dict[str, Any] = {
        "asset": {"version": "2.0", "generator": "surfrec"},
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [
            {"children": [1], "rotation": [-(0.5**0.5), 0, 0, 0.5**0.5] if is_map else [1, 0, 0, 0]},
            {"mesh": 0, "translation": centre.tolist()},
        ],
        "meshes": [
            {"primitives": [{"attributes": {"POSITION": 0, "TEXCOORD_0": 1, "_SIGMA": 2}, "indices": 3, "material": 0}]}
        ],
        "materials": [
            {"pbrMetallicRoughness": {"baseColorTexture": {"index": 0}, "metallicFactor": 0}, "doubleSided": True}
        ],
        "textures": [{"source": 0}],
        "images": [{"bufferView": 4, "mimeType": "image/png"}],
        "accessors": accessors,
        "bufferViews": [
            {"buffer": 0, "byteOffset": start, "byteLength": len(blob)}
            for start, blob in zip(starts, blobs, strict=False)
        ],
        "buffers": [{"byteLength": len(binary)}],
    }
    if path.suffix.lower() == ".gltf":
        model["buffers"][0]["uri"] = "data:application/octet-stream;base64," + base64.b64encode(binary).decode()
        path.write_text(json.dumps(model))
        return
    text = json.dumps(model).encode()
    text += b" " * (-len(text) % 4)
    head = struct.pack("<4sIII4s", b"glTF", 2, 28 + len(text) + len(binary), len(text), b"JSON")
    path.write_bytes(head + text + struct.pack("<I4s", len(binary), b"BIN") + binary)


def _with_faces(mesh: Mesh, path: Path) -> Mesh:
    if not len(mesh.faces):
        raise InputError(f"{path.name}: the surface has no triangles. Export its points, as CSV or PLY.")
    return mesh


def _texture_places(inside: BoolArray) -> FloatArray:
    return (np.argwhere(inside)[:, ::-1] + 0.5) / inside.shape[::-1]


def _colours(maps: Maps) -> np.ndarray:
    """The texture or, without one, sigma from dark to bright."""
    if "texture" in maps.rasters:
        return np.rint(255 * np.nan_to_num(maps.rasters["texture"], nan=0.6)).astype(np.uint8)
    from matplotlib import colormaps

    logs = np.log(maps.sigma)
    low, high = np.nanpercentile(logs, [1, 99])
    return colormaps["inferno"]((logs - low) / (high - low or 1), bytes=True)[..., :3]


def _picture(maps: Maps) -> bytes:
    from PIL import Image

    Image.fromarray(_colours(maps)).save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()
