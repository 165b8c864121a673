"""X3P (ISO 25178-72): a zip of `main.xml` and a matrix of heights, all in metres."""

import hashlib
import posixpath
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.errors import InputError
from surfrec.grid import Grid
from surfrec.io.files import about, check_unpacked, require_file

_TYPES = {"I": "<i2", "L": "<i4", "F": "<f4", "D": "<f8"}


class X3p:
    """A scan, with its lines in the order of the file."""

    def __init__(self, path: Path) -> None:
        self.path = require_file(path)
        with self._archive() as archive:
            for member in archive.infolist():
                check_unpacked(path, member.file_size, member.compress_size)
            self._main = min(
                (n for n in archive.namelist() if posixpath.basename(n).lower() == "main.xml"), key=len, default=""
            )
            if not self._main:
                raise InputError(f"{path}: it holds no main.xml, so it is not an X3P scan.")
            self._root = ElementTree.fromstring(archive.read(self._main))
            if self._text("CX/AxisType") != "I" or self._text("CY/AxisType") != "I" or not self._text("SizeX"):
                raise InputError(f"{path}: its points are not on a regular grid. Export them as CSV.")
            shape = (int(self._text("SizeY") or 1), int(self._text("SizeX")))
            cell = [float(self._text(f"{axis}/Increment") or 1) for axis in ("CX", "CY")]
            x, y = (float(self._text(f"{axis}/Offset") or 0) for axis in ("CX", "CY"))
            self.grid = Grid(
                shape, (cell[0], cell[1]), origin=(x - cell[0] / 2, y + (shape[0] - 0.5) * cell[1]), unit="m"
            )
            self._type = np.dtype(_TYPES[self._text("CZ/DataType") or "D"])
            if (link := self._member("PointDataLink")) and archive.getinfo(
                link
            ).file_size < self.grid.size * self._type.itemsize:
                raise InputError(f"{path}: it holds fewer heights than the {shape[1]} × {shape[0]} that it declares.")

    @property
    def starts_north(self) -> bool:
        """The standard's y rises with each line. Some writers say that theirs begin at the top."""
        return self._text("Origin").upper().startswith("N")

    def read(self) -> FloatArray:
        """North up."""
        return np.concatenate(list(self.lines(2**16)))[:: 1 if self.starts_north else -1]

    def lines(self, count: int) -> Iterator[FloatArray]:
        """Blocks of lines."""
        rows, columns = self.grid.shape
        with self._archive() as archive:
            scale, offset = float(self._text("CZ/Increment") or 1), float(self._text("CZ/Offset") or 0)
            if not (link := self._member("PointDataLink")):
                listed = [float(datum.text or "nan") for datum in self._root.iterfind(".//{*}Datum")]
                yield np.reshape(listed[: rows * columns], (rows, columns)) * scale + offset
                return
            valid = np.frombuffer(archive.read(name), np.uint8) if (name := self._member("ValidPointsLink")) else None
            with archive.open(link) as file:
                for top in range(0, rows, count):
                    size = min(count, rows - top) * columns
                    block = (
                        np.frombuffer(file.read(size * self._type.itemsize), self._type) * np.float64(scale) + offset
                    )
                    if valid is not None:
                        place = top * columns + np.arange(size)
                        block[valid[place // 8] >> place % 8 & 1 == 0] = np.nan
                    yield np.where(np.isfinite(block), block, np.nan).reshape(-1, columns)

    def _text(self, tags: str) -> str:
        return (self._root.findtext(".//{*}" + tags.replace("/", "/{*}")) or "").strip()

    def _member(self, tag: str) -> str | None:
        link = self._text(tag).replace("\\", "/")
        return posixpath.normpath(posixpath.join(posixpath.dirname(self._main), link)) if link else None

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        damage = (
            zipfile.BadZipFile,
            zlib.error,
            ElementTree.ParseError,
            LookupError,
            ValueError,
            EOFError,
            RuntimeError,
            OSError,
        )
        try:
            with about(self.path), zipfile.ZipFile(self.path) as archive:
                yield archive
        except InputError:
            raise
        except damage as error:
            raise InputError(f"{self.path}: it cannot be read as X3P ({error}). Copy or export it again.") from None


def write_x3p(path: Path, heights: FloatArray, cell: tuple[float, float], corner: tuple[float, float]) -> None:
    """`heights` is north up, and `corner` the centre of its south-west cell."""
    data = heights[::-1].astype("<f8").tobytes()
    axes = "".join(
        f"<C{name}><AxisType>{kind}</AxisType><DataType>D</DataType>"
        f"<Increment>{step:.17g}</Increment><Offset>{offset:.17g}</Offset></C{name}>"
        for name, kind, step, offset in zip("XYZ", "IIA", (*cell, 1), (*corner, 0), strict=True)
    )
    now = datetime.now(UTC).isoformat(timespec="seconds")
    main = (
        '<?xml version="1.0" encoding="UTF-8"?>\n<p:ISO5436_2 xmlns:p="http://www.opengps.eu/2008/ISO5436_2">'
        f"<Record1><Revision>ISO5436 - 2000</Revision><FeatureType>SUR</FeatureType><Axes>{axes}</Axes></Record1>"
        f"<Record2><Date>{now}</Date><Instrument><Manufacturer>not available</Manufacturer><Model>surfrec</Model>"
        "<Serial>not available</Serial><Version>not available</Version></Instrument>"
        f"<CalibrationDate>{now}</CalibrationDate><ProbingSystem><Type>Software</Type>"
        "<Identification>surfrec</Identification></ProbingSystem></Record2>"
        f"<Record3><MatrixDimension><SizeX>{heights.shape[1]}</SizeX><SizeY>{heights.shape[0]}</SizeY>"
        "<SizeZ>1</SizeZ></MatrixDimension><DataLink><PointDataLink>bindata/data.bin</PointDataLink>"
        f"<MD5ChecksumPointData>{_md5(data)}</MD5ChecksumPointData></DataLink></Record3>"
        "<Record4><ChecksumFile>md5checksum.hex</ChecksumFile></Record4></p:ISO5436_2>\n"
    )
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("main.xml", main)
        archive.writestr("bindata/data.bin", data)
        archive.writestr("md5checksum.hex", f"{_md5(main.encode())} *main.xml\n")


def _md5(data: bytes) -> str:
    return hashlib.md5(data, usedforsecurity=False).hexdigest()
