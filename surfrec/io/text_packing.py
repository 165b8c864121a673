"""A file's bytes, whether or not it is packed by gzip, bzip2, xz or zip."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from surfrec.exceptions import InputError
from surfrec.io.files import about, check_unpacked, require_file

START = 2**20  # bytes, which are enough to tell a file's kind and layout
PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def read_bytes(path: Path, *, only_start: bool = False) -> bytes:
    with about(path), require_file(path).open("rb") as packed:
        start, openers = packed.peek(6), _OPENERS | {b"PK\x03\x04": _open_zip}
        opener = next((opener for magic, opener in openers.items() if start.startswith(magic)), None)
        if opener is None:
            return packed.read(START if only_start else -1)
        try:
            with opener(packed) as file:
                if only_start:
                    return file.read(START)
                pieces, size = [], 0
                while piece := file.read(2**24):
                    pieces.append(piece)
                    check_unpacked(path, size := size + len(piece), packed.tell())
            return b"".join(pieces)
        except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
            raise InputError(f"{path}: it cannot be unpacked ({error}). It may be cut off: copy it again.") from None


def _open_zip(packed: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(packed)
    names = [name for name in archive.namelist() if not name.endswith("/") and not Path(name).name.startswith(".")]
    if len(names) != 1:
        raise InputError(
            f"this is an archive or a workbook of {len(names)} files. Unpack it, or save the table as CSV."
        )
    return archive.open(names[0])
