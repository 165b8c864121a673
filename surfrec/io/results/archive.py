"""NumPy archives with a JSON header and a format version, and without pickles."""

import json
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import read_npy
from surfrec.exceptions import InputError
from surfrec.io.files import check_unpacked, require_file

FORMAT_VERSION = 4
_MAX_PACKING = 1000  # zeros shrink 230 times at the level of compression that is written here
_TRIAL_PIECES, _TRIAL_ITEMS, _WORTH_PACKING = 12, 2048, 0.6  # the last is a fraction of the size
_DRAFT_HEADER = "header_draft"
_PLANES = ".planes"  # ends the name of a raster that is stored by `_as_planes`


def check_version(path: Path, version: Any) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: it is in format version {version}, and this surfrec reads up to {FORMAT_VERSION}. "
            "Upgrade surfrec."
        )


def write_arrays(
    path: Path,
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    *,
    compress_all: bool = False,
    is_draft: bool = False,
) -> None:
    """As `numpy.savez` would. Floats gain little and take long, so only those that were rounded are compressed.

    A draft can be read as it is, or be given its final header by `finish_draft`.
    """
    members = {"format_version": np.array(FORMAT_VERSION), _DRAFT_HEADER if is_draft else "header": _as_array(header)}
    with zipfile.ZipFile(path, "w", compresslevel=1) as archive:
        for name, array in (members | dict(arrays)).items():
            if _is_rounded_raster(array):
                name, array = name + _PLANES, _as_planes(array)
            wide = array.dtype.kind == "f" and array.itemsize > 2
            is_packed = (compress_all or not wide) and _packs_well(array)
            archive.compression = zipfile.ZIP_DEFLATED if is_packed else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)


def finish_draft(draft: Path, path: Path, header: Mapping[str, Any]) -> None:
    """Copy a draft's arrays under another header, which spares compressing them again."""
    shutil.copyfile(draft, path)
    with zipfile.ZipFile(path, "a") as archive, archive.open("header.npy", "w") as file:
        np.lib.format.write_array(file, _as_array(header), allow_pickle=False)


def _as_array(header: Mapping[str, Any]) -> np.ndarray:
    return np.frombuffer(json.dumps(header).encode(), np.uint8)


def read_header(path: Path) -> dict[str, Any]:
    return read_arrays(path, only="header")[0]


def read_arrays(path: Path, *, only: str = "") -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header, and the arrays whose names begin with `only`. The `format_version` is an array."""
    try:
        with zipfile.ZipFile(require_file(path)) as archive:
            members = archive.infolist()
            check_unpacked(path, sum(each.file_size for each in members), path.stat().st_size, _MAX_PACKING)
            check_version(path, int(_read_member(archive, archive.getinfo("format_version.npy"))))
            names = {each.filename.removesuffix(".npy").removesuffix(_PLANES): each for each in members}
            arrays = {
                name: _read_member(archive, each) for name, each in names.items() if name.startswith(("header", only))
            }
        first = arrays.pop(_DRAFT_HEADER, None)
        return json.loads((arrays.pop("header") if first is None else arrays.pop("header", first)).tobytes()), arrays
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, RuntimeError, OSError) as error:
        raise _damaged(path, error) from None


@contextmanager
def understanding(path: Path) -> Iterator[None]:
    """Refuse an archive whose members can be read, but are not what they should be."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, ValueError, TypeError) as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: it is damaged, or is no stored surface ({error}). Restore it from a copy.")


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        array = read_npy(file, member.file_size)
    return _from_planes(array) if member.filename.endswith(f"{_PLANES}.npy") else array


def _packs_well(array: np.ndarray) -> bool:
    """Try to compress some pieces from all over an array. What gains least takes longest."""
    pieces = np.array_split(array.reshape(-1), _TRIAL_PIECES)
    sample = b"".join(piece[:_TRIAL_ITEMS].tobytes() for piece in pieces)
    return len(zlib.compress(sample, 1)) < _WORTH_PACKING * len(sample)


def _is_rounded_raster(array: np.ndarray) -> bool:
    """Tell whether it has single precision, and leaves the last byte of every number empty."""
    is_raster = array.dtype == np.float32 and array.ndim > 1 and array.size > 0
    return is_raster and not np.bitwise_or.reduce(array.view(np.uint32), axis=None) & 0xFF


def _as_planes(raster: np.ndarray) -> np.ndarray:
    """Return (3, ...): the upper bytes of each number, as they differ in bits from the one above. Nothing is lost."""
    changes = np.array(raster, "<f4", order="C").view("<u4")
    changes[1:] ^= raster.view(np.uint32)[:-1]
    return np.ascontiguousarray(np.moveaxis(changes[..., None].view(np.uint8)[..., 1:], -1, 0))


def _from_planes(planes: np.ndarray) -> np.ndarray:
    changes = np.zeros((*planes.shape[1:], 4), np.uint8)
    for byte, plane in enumerate(planes, 1):
        changes[..., byte] = plane
    raster = changes.view("<u4")[..., 0]
    for above, row in pairwise(raster):  # several times as fast as `accumulate`
        row ^= above
    return raster.view("<f4")
