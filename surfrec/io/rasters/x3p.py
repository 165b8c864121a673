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
from surfrec.exceptions import InputError, option
from surfrec.geometry.crs import local_crs
from surfrec.grid import Grid
from surfrec.io.files import about, check_unpacked, require_file
from surfrec.io.points.cloud import Cloud

_TYPES = {"I": "<i2", "L": "<i4", "F": "<f4", "D": "<f8"}
_AXES = ("CX", "CY", "CZ")


class X3p:
    """One layer of a scan, with its lines in the order of the file.

    Attributes
    ----------
    needs_points : whether it is rotated, or lists its x and y. `cloud` then reads it, and `grid` is only its size.
    """

    def __init__(self, path: Path, layer: str | None = None) -> None:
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
            shape = (int(self._text("SizeY") or 1), int(self._text("SizeX") or self._text("ListDimension")))
            self._layer = self._chosen_layer(layer)
            self._stored = [axis for axis in _AXES if axis == "CZ" or self._text(f"{axis}/AxisType") == "A"]
            self._row = np.dtype([(axis, _TYPES[self._text(f"{axis}/DataType") or "D"]) for axis in self._stored])
            (self._steps, self._offsets), self._rotation = self._scaling(), self._read_rotation()
            self.needs_points = len(self._stored) > 1 or not np.allclose(self._rotation, np.eye(3), atol=1e-9)
            (width, height, _), (x, y, _) = self._steps, self._offsets
            origin = (x - width / 2, y + (shape[0] - 0.5) * height)
            self.grid = Grid(shape, (width, height), origin=origin, crs=local_crs("m"), unit="m")
            link, needed = self._member("PointDataLink"), (self._layer + 1) * self.grid.size * self._row.itemsize
            if link and archive.getinfo(link).file_size < needed:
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
        for block in self._blocks(count):
            yield block[:, -1].reshape(-1, self.grid.shape[1]) * self._steps[2] + self._offsets[2]

    def cloud(self) -> Cloud:
        """The standard scales each point, then rotates it, and then adds the offsets."""
        row, column = np.indices(self.grid.shape).reshape(2, -1)
        points = np.column_stack([column, row.max() - row if self.starts_north else row, 0 * row]).astype(float)
        points[:, [_AXES.index(axis) for axis in self._stored]] = np.concatenate(list(self._blocks(2**16)))
        x, y, z = (points * self._steps @ self._rotation.T + self._offsets).T
        used = "as listed" if len(self._stored) > 1 else "rotated by its matrix"
        return Cloud(x, y, z, "X3P", used, crs=self.grid.crs, unit="m").without(np.isnan(x + y + z), "that are invalid")

    def _blocks(self, count: int) -> Iterator[FloatArray]:
        """Give (points, stored axes) for this many lines at a time, with NaN for invalid points."""
        size, width = self.grid.size, len(self._stored)
        first, end, step = self._layer * size, (self._layer + 1) * size, count * self.grid.shape[1]
        with self._archive() as archive:
            if not (link := self._member("PointDataLink")):
                texts = [(datum.text or "").strip() for datum in self._root.iterfind(".//{*}Datum")][first:end]
                listed = [text.split(";")[-width:] if text else ["nan"] * width for text in texts]
                yield np.array(listed, float).reshape(size, width)
                return
            valid = np.frombuffer(archive.read(name), np.uint8) if (name := self._member("ValidPointsLink")) else None
            with archive.open(link) as file:
                file.seek(first * self._row.itemsize)
                for start in range(first, end, step):
                    place = np.arange(start, min(start + step, end))
                    rows = np.frombuffer(file.read(len(place) * self._row.itemsize), self._row)
                    block = np.column_stack([rows[axis] for axis in self._stored]).astype(float)
                    if valid is not None:
                        block[valid[place // 8] >> place % 8 & 1 == 0] = np.nan
                    yield np.where(np.isfinite(block), block, np.nan)

    def _chosen_layer(self, layer: str | None) -> int:
        count = int(self._text("SizeZ") or 1)
        if count > 1 and not (layer and layer.isdecimal() and 1 <= int(layer) <= count):
            raise InputError(
                f"{self.path}: it holds {count} layers. Pick one with {option('band')}, from 1 to {count}."
            )
        return int(layer or 1) - 1 if count > 1 else 0

    def _scaling(self) -> tuple[FloatArray, FloatArray]:
        steps = [float(self._text(f"{axis}/Increment") or 1) for axis in _AXES]
        return np.array(steps), np.array([float(self._text(f"{axis}/Offset") or 0) for axis in _AXES])

    def _read_rotation(self) -> FloatArray:
        return np.array([[float(self._text(f"Rotation/r{i}{j}") or i == j) for j in (1, 2, 3)] for i in (1, 2, 3)])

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
