"""The one reader of text, for points, lights, poses and calibration, as people really save them."""

import bz2
import codecs
import csv
import gzip
import lzma
import re
import zipfile
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.errors import InputError
from surfrec.io.files import about, check_unpacked, require_file

COMMENT_MARKS = ("#", "//", "%")
_DELIMITERS = (";", "\t", ",", "|", None)  # None is any run of spaces
_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "-", "#n/a", "inf", "-inf"}
_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]+|\.)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[0-9]{1,3}((?P<group>[,.' ])[0-9]{3})((?P=group)[0-9]{3})*((?!(?P=group))[.,][0-9]+)?")
_PLAIN = {0xFEFF: None, 0xA0: " ", 0x202F: " ", 0x2212: "-"} | {0xFF00 + k: chr(32 + k) for k in range(11, 26)}
_SAMPLE = 200  # lines from which the layout is told


def read_text(path: Path) -> str:
    """Decompressed and decoded, with `\\n` as the only line end."""
    with about(path):
        text = _decode(_unpack(require_file(path)))
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as CSV or plain text.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text if text.isascii() else text.translate(_PLAIN)


def read_lines(path: Path) -> list[str]:
    """Stripped, without blank lines and comments."""
    lines = (re.sub(r"\s+#\s.*", "", line).strip() for line in read_text(path).split("\n"))
    return [line for line in lines if line.strip(",;\t ") and not line.startswith(COMMENT_MARKS)]


def to_number(field: str) -> float | None:
    """With a decimal point or comma, and with or without groups of thousands."""
    field = field.strip()
    if _NUMBER.fullmatch(field):
        return float(field.replace(",", "."))
    if grouped := _GROUPED.fullmatch(field):
        return float(field.replace(grouped["group"], "").replace(",", "."))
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


@dataclass(frozen=True)
class Table:
    """`names` is the header, if there is one. `numeric` tells for each column whether it holds numbers."""

    path: Path
    names: list[str] | None
    numeric: list[bool]
    _lines: list[str]
    _first: int
    _delimiter: str | None

    def numbers(self, columns: list[int]) -> FloatArray:
        """(rows, columns), with NaN for values that are blank."""
        try:  # NumPy's reader is ten times as fast, and takes clean files
            lines = self._lines[self._first :]
            if self._delimiter != "," and any("," in line for line in lines[:_SAMPLE]):
                lines = [line.replace(",", ".") for line in lines]
            return np.loadtxt(lines, delimiter=self._delimiter, usecols=columns, ndmin=2, quotechar='"')
        except ValueError:
            return np.array([[self._number(line, fields, k) for k in columns] for line, fields in self._rows()])

    def texts(self, column: int) -> list[str]:
        return [fields[column] if column < len(fields) else "" for _, fields in self._rows()]

    def find(self, *words: str) -> int | None:
        """The column with one of these names, or else with one as the first or last word of its name."""
        names = [re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", name).casefold()) or [""] for name in self.names or []]
        for matches in (lambda name, word: "".join(name) == word, lambda name, word: word in (name[0], name[-1])):
            for word in words:
                for column, name in enumerate(names[: len(self.numeric)]):
                    if matches(name, word):
                        return column
        return None

    def _rows(self) -> list[tuple[int, list[str]]]:
        lines = enumerate(self._lines[self._first :], self._first + 1)
        rows = ((number, _split(line, self._delimiter)) for number, line in lines if _is_content(line))
        return [(number, fields) for number, fields in rows if fields != self.names]

    def _number(self, line: int, fields: list[str], column: int) -> float:
        field = fields[column] if column < len(fields) else ""
        if field.casefold() in _MISSING:
            return np.nan
        if (number := to_number(field)) is None:
            raise InputError(f"{self.path}: line {line} has {field[:40]!r} where a number belongs. Mend or remove it.")
        return number


def read_table(path: Path, least_numbers: int) -> Table:
    """A table whose rows each hold at least so many numbers, below any title and header."""
    lines = read_text(path).split("\n")
    head = [k for k, line in enumerate(lines[: 10 * _SAMPLE]) if _is_content(line)][:_SAMPLE]
    delimiter = max(_DELIMITERS, key=lambda each: sum(_merit(_split(lines[k], each)) for k in head[len(head) // 2 :]))
    layouts = {k: [to_number(field) is not None for field in _split(lines[k], delimiter)] for k in head}
    usual = Counter(tuple(layout) for layout in layouts.values() if sum(layout) >= least_numbers).most_common(1)
    if not usual:
        raise InputError(f"{path}: no line holds {least_numbers} numbers. Is it the right file?")
    numeric = list(usual[0][0])
    core = np.flatnonzero(numeric)[:least_numbers]
    first = next(k for k, layout in layouts.items() if len(layout) > core[-1] and all(layout[c] for c in core))
    above = [line for line in lines[:first] if line.strip(",;\t ")]
    while above and _is_gappy_row(_split(above[-1], delimiter), numeric):
        first = max(k for k in range(first) if lines[k] == above[-1])
        above.pop()
    headers = (_header(line, delimiter) for line in reversed(above[-3:]))
    names = next((each for each in headers if each and len(each) > core[-1] and _names_columns(each, numeric)), None)
    return Table(path, names, numeric, lines, first, delimiter)


def _is_content(line: str) -> bool:
    return bool(line.strip(',;\t |"')) and not line.lstrip().startswith(COMMENT_MARKS)


def _split(line: str, delimiter: str | None) -> list[str]:
    line = re.sub(r"\s+#\s.*", "", line)
    if '"' in line:
        try:
            line = line if delimiter else line.strip().replace("\t", " ")
            return [
                field.strip() for field in next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
            ]
        except csv.Error:
            return [line]
    return [field.strip() for field in line.split(delimiter)]


def _merit(fields: list[str]) -> float:
    """Splitting is right where it gives numbers, and leaves none stuck together."""
    numbers = [bool(_NUMBER.fullmatch(field)) or (len(fields) > 1 and to_number(field) is not None) for field in fields]
    stuck = sum(
        not number and bool(re.search(r"[0-9][\s;|]+[-0-9]", field))
        for number, field in zip(numbers, fields, strict=True)
    )
    return sum(numbers) - 2 * stuck


def _is_gappy_row(fields: list[str], numeric: list[bool]) -> bool:
    """A row of data with a bad value, which must not pass for a title."""
    values = [field for field, is_number in zip(fields, numeric, strict=False) if is_number]
    return len(fields) == len(numeric) and 2 * sum(to_number(value) is not None for value in values) > len(values)


def _header(line: str, delimiter: str | None) -> list[str]:
    line = line.strip(" ").lstrip("#/% ")
    if delimiter is None:
        line = re.sub(r"\s+(?=[(\[])", "", line)  # "Easting (m)" is one name
    names = _split(line, delimiter)
    return names if len(names) > 1 else [name for name in re.split(r"[\s,;]+", line) if name]


def _names_columns(names: list[str], numeric: list[bool]) -> bool:
    """Not a title, and not a row of units."""
    named = [name for name, is_number in zip(names, numeric, strict=False) if is_number and name]
    fits = len([name for name in names if name]) <= len(numeric) + 1 and len(set(named)) == len(named) > 1
    return fits and all(to_number(name) is None for name in named)


def _unpack(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(6)
    openers: dict[bytes, Any] = {
        b"\x1f\x8b": gzip.open,
        b"BZh": bz2.open,
        b"\xfd7zXZ": lzma.open,
        b"PK\x03\x04": _open_zip,
    }
    opener = next((opener for magic, opener in openers.items() if start.startswith(magic)), None)
    if opener is None:
        return path.read_bytes()
    try:
        with opener(path) as file:
            pieces, size = [], 0
            while piece := file.read(2**24):
                pieces.append(piece)
                check_unpacked(path, size := size + len(piece), path.stat().st_size)
        return b"".join(pieces)
    except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{path}: it cannot be unpacked ({error}). It may be cut off: copy it again.") from None


def _open_zip(path: Path) -> IO[bytes]:
    archive = zipfile.ZipFile(path)
    names = [name for name in archive.namelist() if not name.endswith("/") and not Path(name).name.startswith(".")]
    if len(names) != 1:
        raise InputError(f"{path}: this is an archive or a workbook of {len(names)} files. Save the table as CSV.")
    return archive.open(names[0])


def _decode(data: bytes) -> str:
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
    encoding = next((name for mark, name in marks.items() if data.startswith(mark)), None)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if encoding is None and max(even, odd) > 0.6 * len(data[:400:2]):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode(encoding or "cp1252", errors="replace")
