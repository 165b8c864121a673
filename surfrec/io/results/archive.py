"""NumPy archives with a JSON header and a format version, and without pickles."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import read_npy
from surfrec.errors import InputError
from surfrec.io.files import check_unpacked, require_file

FORMAT_VERSION = 2
_MOST_PACKING = 1000  # zeros shrink 230 times at the level of compression that is written here


def check_version(path: Path, version: Any) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: it is in format version {version}, and this surfrec reads up to {FORMAT_VERSION}. "
            "Upgrade surfrec."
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


def read_arrays(path: Path, *, only_header: bool = False) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays, among which is the `format_version`."""
    try:
        with zipfile.ZipFile(require_file(path)) as archive:
            members = archive.infolist()
            check_unpacked(path, sum(each.file_size for each in members), path.stat().st_size, _MOST_PACKING)
            check_version(path, int(_read_member(archive, archive.getinfo("format_version.npy"))))
            names = {each.filename.removesuffix(".npy"): each for each in members}
            arrays = {
                name: _read_member(archive, each) for name, each in names.items() if name == "header" or not only_header
            }
        return json.loads(arrays.pop("header").tobytes()), arrays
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
        return read_npy(file, member.file_size)
