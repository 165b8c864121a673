"""`solid.npz`: a solid's voxel sums, packed into a third of their bytes, and the mesh that was extracted from them.

The sums cancel each other when they are read, so they cannot be rounded. The means and variances that they give can: to
0.4% of themselves, and a distance to a four-thousandth.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.io.results.archive import read_arrays, understanding, write_arrays
from surfrec.io.results.photographs_npz import packed_photographs, unpacked_photographs
from surfrec.solids.half_spaces import HalfSpace
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.voxel_blocks import SIDE, VOXELS, keys_of, places_of
from surfrec.solids.voxel_sums import (
    BLURRED,
    COLOUR_SUMS,
    CORRELATED,
    COVERAGE,
    DISTANCE,
    NOISE,
    SEEN_THROUGH,
    SIGNED_DISTANCE,
    SIGNED_WEIGHT,
    SQUARES,
    VIEWS,
    WEIGHT,
    Setting,
    SolidKnowledge,
)

SOLID_STORE = "solid.npz"
_VECTORS = ("origin", "up", "front", "stations", "rotation")
_MESH = "mesh_"  # begins the names of its arrays
_AT_VERTICES = {name: name for name in ("normals", "local", "broad", "guessed", "patch", "support", "colours")}
_AT_VERTICES["common"] = "correlated"  # the stored name, and the mesh's

_USUAL_BITS, _FINE_BITS = 7, 11  # of the mantissa
_PER_WEIGHT = {
    "distance": DISTANCE,
    "noise": NOISE,
    "signed_weight": SIGNED_WEIGHT,
    "common": CORRELATED,
    "blurred": BLURRED,
}
_BANDS = ("red", "green", "blue")


class StoredSolid(NamedTuple):
    """Formats 1 and 2 hold no `mesh`."""

    known: SolidKnowledge
    is_closed: bool
    mesh: SolidMesh | None


def write_solid_store(path: Path, known: SolidKnowledge, mesh: SolidMesh) -> None:
    """Only the voxels that were measured have their sums stored."""
    is_measured = known.sums[..., WEIGHT] > 0
    records, of_photographs = packed_photographs(known.photographs, _MESH)
    header = {
        "setting": vars(known.setting) | {name: getattr(known.setting, name).tolist() for name in _VECTORS},
        "block_side": SIDE,
        "closed": mesh.is_closed,
        "hollow": mesh.is_hollow,
        "sources": list(known.sources),
        "pose_errors": [each.to_record() for each in known.pose_errors],
        "photographs": records,
        "crop": [[each.point.tolist(), each.normal.tolist(), each.clearance] for each in known.crop],
        "one_part": known.is_one_part,
    }
    arrays = {
        "blocks": places_of(known.blocks).astype(np.int32),
        "directions": known.directions,
        "measured": np.packbits(is_measured, axis=1),
        "seen_through": known.sums[..., SEEN_THROUGH].astype(np.uint32),
        **pack_sums(known.sums, is_measured),
        **({} if known.colours is None else pack_colours(known.colours, is_measured)),
        **of_photographs,
        f"{_MESH}places": known.setting.in_voxels(mesh.points).astype(np.float32),
        f"{_MESH}face_steps": np.diff(mesh.faces.T, prepend=np.int32(0)),
    } | {_MESH + stored: getattr(mesh, name) for stored, name in _AT_VERTICES.items()}
    write_arrays(path, header, {name: array for name, array in arrays.items() if array is not None}, compress_all=True)


def read_solid_store(path: Path) -> StoredSolid:
    header, arrays = read_arrays(path)
    with understanding(path):
        known, mesh = _knowledge_in(header, arrays), _mesh_in(header, arrays)
        return StoredSolid(replace(known, photographs=mesh.photographs if mesh else ()), bool(header["closed"]), mesh)


def read_stored_mesh(path: Path) -> SolidMesh | None:
    """Read the mesh alone, which is the smaller part."""
    header, arrays = read_arrays(path, only=_MESH)
    with understanding(path):
        return _mesh_in(header, arrays)


def _knowledge_in(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> SolidKnowledge:
    blocks = keys_of(arrays["blocks"].astype(np.int64))
    is_measured = np.unpackbits(arrays["measured"], axis=1).astype(bool)
    if is_measured.shape != (len(blocks), VOXELS) or (np.diff(blocks) <= 0).any():
        raise ValueError("its blocks do not fit together")
    has_colours = "colours" in arrays or "colour_weight" in arrays
    known = SolidKnowledge.empty(_setting_in(header)).enlarged(blocks, with_colours=has_colours)
    known.sums[..., SEEN_THROUGH], known.directions[:] = arrays["seen_through"], arrays["directions"]
    if "sums" in arrays:  # formats 1 and 2 hold them as they are
        known.sums[..., :SEEN_THROUGH][is_measured] = arrays["sums"]
        if known.colours is not None:
            known.colours[is_measured] = arrays["colours"].reshape(-1, COLOUR_SUMS)
    else:
        unpack_sums(arrays, known.sums, is_measured)
        if known.colours is not None:
            unpack_colours(arrays, known.colours, is_measured)
    return replace(
        known,
        sources=list(header["sources"]),
        pose_errors=_pose_errors_in(header),
        crop=[HalfSpace(np.array(at), np.array(normal), gap) for at, normal, gap in header.get("crop", ())],
        is_one_part=bool(header.get("one_part")),
    )


def _mesh_in(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> SolidMesh | None:
    if (places := arrays.get(f"{_MESH}places")) is None:
        return None
    setting, faces = (
        _setting_in(header),
        np.ascontiguousarray(arrays[f"{_MESH}face_steps"].cumsum(axis=1, dtype=np.int32).T),
    )
    at_vertices = {name: arrays[_MESH + stored] for stored, name in _AT_VERTICES.items() if _MESH + stored in arrays}
    if any(len(each) != len(places) for each in at_vertices.values()) or not 0 <= faces.min() <= faces.max() < len(
        places
    ):
        raise ValueError("its vertices and faces do not fit together")
    return SolidMesh(
        setting,
        setting.in_world(places),
        faces,
        colours=at_vertices.pop("colours", None),
        pose_errors=_pose_errors_in(header),
        is_closed=bool(header["closed"]),
        is_hollow=bool(header["hollow"]),
        photographs=unpacked_photographs(header.get("photographs", ()), arrays, _MESH),
        **at_vertices,
    )


def _setting_in(header: Mapping[str, Any]) -> Setting:
    written = header["setting"]
    if not written["voxel"] > 0:
        raise ValueError("its voxels have no size")
    return Setting(**written | {name: np.array(written[name], float) for name in _VECTORS if name in written})


def _pose_errors_in(header: Mapping[str, Any]) -> list[PoseError]:
    return [PoseError.from_record(each) for each in header["pose_errors"]]


def pack_sums(sums: FloatArray, is_measured: np.ndarray) -> dict[str, np.ndarray]:
    """Return arrays of bytes for the measured voxels of (blocks, voxels, sums). Few columns are held at once."""

    def per_weight(column: int) -> FloatArray:
        return sums[..., column][is_measured] / weight

    weight = sums[..., WEIGHT][is_measured]
    packed = {name: _upper_bytes(per_weight(column)) for name, column in _PER_WEIGHT.items() if name != "distance"}
    mean = per_weight(DISTANCE)
    return packed | {
        "weight": _upper_bytes(weight),
        "distance": _upper_bytes(mean, _FINE_BITS),
        "views": _upper_bytes(sums[..., VIEWS][is_measured], _FINE_BITS),
        "scatter": _upper_bytes((per_weight(SQUARES) - mean**2).clip(0)),
        "freedom": _upper_bytes(sums[..., COVERAGE][is_measured] - per_weight(NOISE)),
        "error": _upper_bytes(per_weight(SIGNED_DISTANCE) - per_weight(SIGNED_WEIGHT) * mean),
    }


def unpack_sums(packed: Mapping[str, np.ndarray], sums: FloatArray, is_measured: np.ndarray) -> None:
    def put(column: int, values: FloatArray) -> None:
        sums[..., column][is_measured] = values

    def read(name: str) -> FloatArray:
        return _from_upper_bytes(packed[name])

    weight, mean = read("weight"), read("distance")
    for name, column in _PER_WEIGHT.items():
        put(column, weight * read(name))
    put(WEIGHT, weight)
    put(VIEWS, read("views"))
    put(SQUARES, weight * (read("scatter") + mean**2))
    put(COVERAGE, read("freedom") + read("noise"))
    put(SIGNED_DISTANCE, weight * (read("error") + read("signed_weight") * mean))


def pack_colours(colours: FloatArray, is_measured: np.ndarray) -> dict[str, np.ndarray]:
    weight = colours[..., 3][is_measured]
    bands = (colours[..., band][is_measured] / np.where(weight > 0, weight, 1) for band in range(3))
    packed = {name: np.rint(255 * band).clip(0, 255).astype(np.uint8) for name, band in zip(_BANDS, bands, strict=True)}
    return packed | {"colour_weight": _upper_bytes(weight)}


def unpack_colours(packed: Mapping[str, np.ndarray], colours: FloatArray, is_measured: np.ndarray) -> None:
    colours[..., 3][is_measured] = weight = _from_upper_bytes(packed["colour_weight"])
    for band, name in enumerate(_BANDS):
        colours[..., band][is_measured] = weight * packed[name] / 255


def _upper_bytes(values: FloatArray, bits: int = _USUAL_BITS) -> np.ndarray:
    """Return (bytes, values): those that rounding leaves of single precision. Like bytes pack well together."""
    dropped = 23 - bits
    rounded = (values.astype("<f4").view("<u4") + (1 << dropped - 1)) >> dropped << dropped
    return np.ascontiguousarray(rounded[:, None].view(np.uint8)[:, dropped // 8 :].T)


def _from_upper_bytes(upper: np.ndarray) -> FloatArray:
    whole = np.zeros((upper.shape[1], 4), np.uint8)
    whole[:, 4 - len(upper) :] = upper.T
    return whole.view("<f4")[:, 0]
