"""The one reader of text, for points, lights, poses and calibration, in any encoding, and packed or not."""

import bz2
import gzip
import json
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError
from surfrec.io.files import about, check_unpacked, require_file

COMMENT_MARKS = ("#", "//", "%")
_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]+|\.)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[0-9]{1,3}((?P<group>[,.' ])[0-9]{3})((?P=group)[0-9]{3})*((?!(?P=group))[.,][0-9]+)?")
_PLAIN = {0xFEFF: None, 0xA0: " ", 0x202F: " ", 0x2212: "-"} | {0xFF00 + k: chr(32 + k) for k in range(11, 26)}
_STRING = r'("(?:[^"\\]|\\.)*")'
_STRING_OR_COMMENT = re.compile(_STRING + r"|//[^\n]*|/\*.*?\*/", re.S)
_STRING_OR_COMMA = re.compile(_STRING + r"|,(?=\s*[\]}])")

START = 2**20  # bytes, which are enough to tell a file's kind and layout
PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def read_text(path: Path, *, only_start: bool = False) -> str:
    """Decompressed and decoded, with `\\n` as the only line end. The start is enough to tell a file's layout."""
    from bs4.dammit import UnicodeDammit

    data = read_bytes(path, only_start=only_start)
    text = UnicodeDammit(data, user_encodings=[json.detect_encoding(data), "cp1252", "latin-1"]).unicode_markup or ""
    text = text[: max(text.rfind("\n"), text.rfind("\r"))] if only_start and len(data) == START else text
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}: line {line} has a NUL byte, so it is damaged or is not text. Save it as plain text.")
    if text.lstrip().startswith("```"):  # as it was copied from a chat or a manual
        text = re.sub(r"(?m)^\s*```.*$", "", text)
    return text if text.isascii() else text.translate(_PLAIN)


def read_lines(path: Path) -> list[str]:
    """Stripped, without blank lines and comments."""
    lines = (re.sub(r"\s+#\s.*", "", line).strip() for line in read_text(path).split("\n"))
    return [line for line in lines if line.strip(",;\t ") and not line.startswith(COMMENT_MARKS)]


def read_json(path: Path, what: str) -> Any:
    """Read JSON, also with the comments and the trailing commas that editors allow."""
    text = read_text(path)
    try:
        try:
            return json.loads(text)
        except ValueError:
            return json.loads(_STRING_OR_COMMA.sub(r"\1", _STRING_OR_COMMENT.sub(r"\1", text)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: it cannot be read as {what} ({error}). Export it again.") from None


def is_plain_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def to_number(field: str) -> float | None:
    """With a decimal point or comma, and with or without groups of thousands."""
    field = field.strip()
    if _NUMBER.fullmatch(field):
        return float(field.replace(",", "."))
    if grouped := _GROUPED.fullmatch(field):
        return float(field.replace(grouped["group"], "").replace(",", "."))
    if negative := re.fullmatch(r"\(([0-9][0-9.,]*)\)|([0-9][0-9.,]*)-", field):  # as accountants write them
        return to_number(f"-{negative[1] or negative[2]}")
    return None


def numbers_in(text: str) -> list[float] | None:
    """All of a line's fields, whatever parts them, or None if one is no number."""
    bare = re.sub(r"[\[\]()\"]", " ", text)
    for pattern in (r"[\s;]+|,(?=\s|$)", r"[\s;,]+"):
        fields = [field for field in re.split(pattern, bare) if field]
        if all(_NUMBER.fullmatch(field) for field in fields):
            return [float(field.replace(",", ".")) for field in fields]
    return None


def read_matrix(path: Path, *shapes: tuple[int, int]) -> FloatArray:
    """A small matrix of one of these shapes, however its numbers are laid out in lines."""
    rows = (numbers_in(re.sub(r"^\w+\s*[=:]", "", line)) for line in read_lines(path))
    numbers = [number for row in rows for number in row or []]
    for shape in shapes:
        if len(numbers) == shape[0] * shape[1]:
            return np.reshape(numbers, shape)
    raise InputError(f"{path}: it holds {len(numbers)} numbers, but a {shapes[0][0]}×{shapes[0][1]} matrix is needed.")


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
