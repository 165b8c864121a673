"""Point-cloud formats: PLY, the Point Cloud Library's PCD, Leica's PTX, and the vertices of an OBJ mesh."""

import re
from io import BytesIO
from itertools import takewhile
from pathlib import Path

import numpy as np

from surfrec._jit import kernel
from surfrec.exceptions import InputError
from surfrec.io.files import check_unpacked
from surfrec.io.points.cloud import Cloud
from surfrec.io.text import read_bytes, read_lines

_LONGEST_HEADER = 2**16  # bytes
_PLY_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "float": "f4"}

_PTX_HEADER = (1, 1, 3, 3, 3, 3, 4, 4, 4, 4)  # numbers in each line: the size, the scanner's place, and a transform


def read_ply(path: Path) -> Cloud:
    """Read the vertices. The other elements come after them in every file but a few, which are refused."""
    try:
        lines, body = _header_and_body(path, rb"end_header[ \t]*\r?\n")
        layout = next(words[1] for words in lines if words[0] == "format")
        first = next(k for k, words in enumerate(lines) if words[0] == "element" and int(words[2]))
        if lines[first][1] != "vertex":
            raise InputError(f"{path}: its first element is {lines[first][1]}, not vertex. Export it again.")
        count = int(lines[first][2])
        own = takewhile(lambda words: words[0] != "element", lines[first + 1 :])
        properties = [words[1:] for words in own if words[0] == "property"]
        fields = [(name, _PLY_TYPES.get(kind, kind)) for kind, name in properties]
        row = np.dtype(fields).newbyteorder(">" if "big" in layout else "<")
        return _cloud(_rows(body, row, count, is_text=layout == "ascii"), "PLY")
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, StopIteration) as error:
        raise _damaged(path, "PLY", error) from None


def read_pcd(path: Path) -> Cloud:
    """Its VIEWPOINT says where the sensor stood, and does not move the points."""
    try:
        lines, body = _header_and_body(path, rb"\nDATA[ \t]+\w+[ \t]*\r?\n")
        header = {words[0].upper(): words[1:] for words in lines}
        names, layout = header["FIELDS"], header["DATA"][0]
        kinds = zip(names, header["TYPE"], header["SIZE"], header.get("COUNT", ["1"] * len(names)), strict=True)
        fields = [
            (name if name != "_" else f"padding {k}", f"<{kind.lower()}{size}", (int(count),) * (int(count) > 1))
            for k, (name, kind, size, count) in enumerate(kinds)
        ]
        count = int(header["WIDTH"][0]) * int(header.get("HEIGHT", ["1"])[0])
        if layout == "binary_compressed":
            return _cloud(_unpacked_columns(path, body, np.dtype(fields), count), "PCD")
        return _cloud(_rows(body, np.dtype(fields), count, is_text=layout == "ascii"), "PCD")
    except InputError:
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise _damaged(path, "PCD", error) from None


def _header_and_body(path: Path, end: bytes) -> tuple[list[list[str]], bytes]:
    data = read_bytes(path)
    if (found := re.search(end, data[:_LONGEST_HEADER])) is None:
        raise ValueError("its header has no end")
    lines = (line.split() for line in data[: found.end()].decode("latin1").splitlines())
    return list(filter(None, lines)), data[found.end() :]


def _rows(body: bytes, row: np.dtype, count: int, *, is_text: bool) -> np.ndarray:
    if count * (2 * len(row.names or ()) - 1 if is_text else row.itemsize) > len(body):
        raise ValueError(f"it holds fewer than the {count:,} points that it declares")
    if not is_text:
        return np.frombuffer(body, row, count)
    wide = np.dtype([(name, float, row[name].shape) for name in row.names or ()])  # text may have more digits
    rows = np.loadtxt(BytesIO(body), wide, max_rows=count, ndmin=1)
    if len(rows) < count:
        raise ValueError(f"it holds {len(rows):,} of the {count:,} points that it declares")
    return rows


def _unpacked_columns(path: Path, body: bytes, row: np.dtype, count: int) -> np.ndarray:
    """The fields are stored one after another, and packed by LZF."""
    check_unpacked(path, count * row.itemsize, path.stat().st_size)
    packed, data = np.frombuffer(body, np.uint8), np.empty(count * row.itemsize, np.uint8)
    if _unpack_lzf(packed[8 : 8 + int(packed[:4].view("<u4")[0])], data) != len(data):
        raise ValueError("its packed data do not fit its header")
    rows, offset = np.empty(count, row), 0
    for name in row.names or ():
        rows[name] = np.frombuffer(data, row[name], count, offset)
        offset += count * row[name].itemsize
    return rows


@kernel
def _unpack_lzf(packed: np.ndarray, data: np.ndarray) -> int:
    """Return how many bytes were filled, or −1 for damage. A byte announces a run, or a copy of earlier output."""
    source, target = 0, 0
    while source + 1 < len(packed):
        control = int(packed[source])
        source += 1
        if control < 32:
            length = control + 1
            if source + length > len(packed) or target + length > len(data):
                return -1
            for k in range(length):
                data[target + k] = packed[source + k]
            source += length
        else:
            length = (control >> 5) + 2
            if length == 9:
                length += int(packed[source])
                source += 1
            back = ((control & 31) << 8) + int(packed[min(source, len(packed) - 1)]) + 1
            source += 1
            if back > target or target + length > len(data):
                return -1
            for k in range(length):
                data[target + k] = data[target + k - back]
        target += length
    return target


def _cloud(rows: np.ndarray, kind: str) -> Cloud:
    named = {name.casefold(): name for name in rows.dtype.names or ()}
    with np.errstate(invalid="ignore"):  # a missed return may be any NaN
        x, y, z = (rows[named[axis]].astype(float) for axis in "xyz")
    sigma = rows[named["sigma"]].astype(float) if "sigma" in named else None
    return Cloud(x, y, z, kind, "x, y, z" + ", sigma as noise" * (sigma is not None), sigma)


def _damaged(path: Path, kind: str, error: Exception) -> InputError:
    return InputError(f"{path}: it cannot be read as {kind} ({error}). It may be cut off: copy or export it again.")


def is_ptx(text: str) -> bool:
    return tuple(len(line.split()) for line in text.split("\n", 10)[:10]) == _PTX_HEADER


def is_obj(text: str) -> bool:
    return re.search(r"(?m)^v([ \t]+[-+.\deE]+){3}", text) is not None


def read_ptx(path: Path) -> Cloud:
    """Each scan is in its scanner's frame, with 0, 0, 0 for a ray without a return."""
    lines, scans, missed, start = read_lines(path), [], 0, 0
    try:
        while start < len(lines):
            first = start + len(_PTX_HEADER)
            end = first + int(lines[start]) * int(lines[start + 1])
            if end > len(lines):
                raise ValueError("it holds fewer points than it declares")
            transform, points = (
                np.loadtxt(lines[first - 4 : first]),
                np.loadtxt(lines[first:end], usecols=(0, 1, 2), ndmin=2),
            )
            scans.append(points[points.any(axis=1)] @ transform[:3, :3] + transform[3, :3])
            missed, start = missed + len(points) - len(scans[-1]), end
    except (ValueError, LookupError) as error:
        raise InputError(f"{path}: it cannot be read as PTX ({error}). Copy or export it again.") from None
    x, y, z = np.concatenate(scans).T
    return Cloud(x, y, z, "PTX", f"{len(scans)} scan(s)", left_out={"missed returns": missed})


def read_obj(path: Path) -> Cloud:
    try:
        x, y, z = np.loadtxt(
            [line for line in read_lines(path) if line[:2] in ("v ", "v\t")], usecols=(1, 2, 3), ndmin=2
        ).T
    except ValueError as error:
        raise InputError(f"{path}: it cannot be read as OBJ ({error}). Export it again.") from None
    return Cloud(x, y, z, "OBJ", "vertices")
