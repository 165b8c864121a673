"""`surface.npz`: the knowledge representation, the grid and the prior. docs/formats.md describes it."""

import json
import math
import zipfile
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from surfrec.engine.basis.model import Model
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.knowledge.data_factor import Knowledge
from surfrec.engine.knowledge.shared_field import Shared
from surfrec.engine.posterior.state import State
from surfrec.errors import InputError
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid
from surfrec.io.files import check_unpacked, require_file
from surfrec.priors._spec import prior_from_data, prior_to_data

FORMAT_VERSION = 1
_MOST_PACKING = 1000  # zeros shrink 230 times at the level of compression that is written here


def check_version(path: Path, version: Any) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: it is in format version {version}, and this surfrec reads up to {FORMAT_VERSION}. "
            "Upgrade surfrec."
        )


def grid_to_data(grid: Grid) -> dict[str, Any]:
    """All but the mask."""
    view = grid.view and {
        "matrix": grid.view.matrix.tolist(),
        "pose": grid.view.pose.tolist(),
        "distortion": grid.view.distortion,
    }
    frame = None if grid.frame is None else grid.frame.tolist()
    return {name: getattr(grid, name) for name in ("shape", "cell", "origin", "crs", "unit")} | {
        "view": view,
        "frame": frame,
    }


def grid_from_data(data: Mapping[str, Any], mask: np.ndarray | None = None) -> Grid:
    return Grid(**{**data, "view": data["view"] and Pinhole(**data["view"]), "mask": mask})


def write_state(path: Path, state: State) -> None:
    write_arrays(path, *state_to_arrays(state))


def state_to_arrays(state: State) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    model, knowledge, pyramid = state.model, state.knowledge, state.model.pyramid
    informed = knowledge.informed()
    header = {
        "grid": grid_to_data(state.grid),
        "prior": prior_to_data(state.prior),
        "prior_errors": dict(state.prior_errors),
        "learned": state.learned,
        "pyramid": {name: getattr(pyramid, name) for name in ("degree", "skew", "corner", "levels")},
        "jump": model.jump,
        "shared_length": state.shared and state.shared.length,
        "sources": state.sources,
    }
    arrays = {
        "power": model.power,
        "informed": np.packbits(informed),
        "sums": knowledge.sums[informed],
        "shift": knowledge.shift[informed],
        "link_counts": np.diff(knowledge.links.indptr)[informed].astype(np.int32),
        "link_steps": (knowledge.links.indices - knowledge.pairs[0]).astype(np.int32),
        "link_values": knowledge.links.data,
        "support": state.support,
        "base": state.base,
        "mask": state.grid.mask,
        "cuts": pyramid.cuts,
        "roughness_steps": model.roughness_steps,
        "shared_sigma": state.shared and state.shared.sigma,
        "shared_log_weight": state.shared and state.shared.log_weight,
    } | {f"layer_{name}": layer for name, layer in state.layers.items()}
    return header, {name: array for name, array in arrays.items() if array is not None}


def state_from_arrays(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> State:
    grid = grid_from_data(header["grid"], arrays.get("mask"))
    if arrays["support"].shape != grid.shape:
        raise ValueError("its arrays do not fit its grid")
    layout = header["pyramid"] | {"corner": tuple(header["pyramid"]["corner"])}
    pyramid = Pyramid(grid.shape, cuts=arrays.get("cuts"), **layout)
    nodes = np.flatnonzero(np.unpackbits(arrays["informed"], count=pyramid.size))
    sums, shift = np.zeros((2, pyramid.size))
    sums[nodes], shift[nodes] = arrays["sums"], arrays["shift"]
    if arrays["link_counts"].sum() != len(arrays["link_steps"]) or any(
        len(arrays[name]) != pyramid.size for name in ("cuts", "roughness_steps") if name in arrays
    ):
        raise ValueError("its arrays do not fit each other")
    first = np.repeat(nodes, arrays["link_counts"]).astype(np.int32)
    links = sparse.csr_array((arrays["link_values"], (first, first + arrays["link_steps"])), (pyramid.size,) * 2)
    length = header["shared_length"]
    return State(
        grid,
        prior_from_data(header["prior"]),  # type: ignore[arg-type]
        Model(pyramid, arrays["power"], arrays.get("roughness_steps"), header["jump"]),
        Knowledge(sums, links, shift),
        arrays["support"],
        length and Shared(arrays["shared_sigma"], arrays["shared_log_weight"], length),
        {name.removeprefix("layer_"): layer for name, layer in arrays.items() if name.startswith("layer_")},
        tuple(header["sources"]),
        header["prior_errors"],
        header["learned"],
        arrays.get("base"),
    )


def write_arrays(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """As `numpy.savez` would, but only integers are compressed: floats gain little and take long."""
    members = {
        "format_version": np.array(FORMAT_VERSION),
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
    }
    with zipfile.ZipFile(path, "w", compresslevel=1) as archive:
        for name, array in (members | dict(arrays)).items():
            wide = array.dtype.kind == "f" and array.itemsize > 2
            archive.compression = zipfile.ZIP_STORED if wide else zipfile.ZIP_DEFLATED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)


def read_arrays(
    path: Path, skip: Collection[str] = (), *, only_header: bool = False
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with zipfile.ZipFile(require_file(path)) as archive:
            members = archive.infolist()
            check_unpacked(path, sum(each.file_size for each in members), path.stat().st_size, _MOST_PACKING)
            check_version(path, int(_read_member(archive, archive.getinfo("format_version.npy"))))
            names = {each.filename.removesuffix(".npy"): each for each in members}
            arrays = {
                name: _read_member(archive, each)
                for name, each in names.items()
                if name == "header" or not (only_header or name in skip)
            }
        arrays.pop("format_version", None)
        return json.loads(arrays.pop("header").tobytes()), arrays
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, RuntimeError, OSError) as error:
        raise damaged(path, error) from None


def read_state(path: Path) -> State:
    header, arrays = read_arrays(path)
    try:
        return state_from_arrays(header, arrays)
    except (LookupError, ValueError, TypeError) as error:
        raise damaged(path, error) from None


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: it is damaged, or is no stored surface ({error}). Restore it from a copy.")


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        major = np.lib.format.read_magic(file)[0]
        shape, _, kind = (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(
            file
        )
        if math.prod(shape) * kind.itemsize > member.file_size:  # NumPy would take the memory first
            raise ValueError(f"{member.filename} claims more than it holds")
    with archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)
