"""A list of scale bars: points that are marked in the photographs, and the true distances between pairs of them.

A 1204 880 IMG_01.JPG     a point's name, its column and row, and the photograph
A B 120 mm 0.5            two points, their distance with its unit, and any sigma of that
"""

import re
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.ground_control import ControlPoints, without_stray_marks
from surfrec.cameras.adjustment.image_block import Observations, triangulated
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.cameras.adjustment.scale_bars import RULER_NOISE, Scale, ScaleBar, fit_scale, may_differ_by
from surfrec.exceptions import InputError, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.units import conversion, unit_named
from surfrec.io.files import about, some_of
from surfrec.io.images.pixels import PHOTOGRAPH_SUFFIXES
from surfrec.io.photographs.gcp_files import in_stored_pixels
from surfrec.io.poses.shots import files_of
from surfrec.io.text import read_lines, to_number

_MARK_NOISE = 1.0  # pixels, at least
_FORMS = "name column row photograph, nor name name length unit"
_NUMBER_WITH_UNIT = re.compile(r"([0-9.,]+)([^\W\d]+)(?![\w+-])")


class _Mark(NamedTuple):
    point: str
    column: float
    row: float
    photograph: str


class _Distance(NamedTuple):
    first: str
    second: str
    length: float
    sigma: float
    unit: str


class ScaleBars:
    """The file is read and checked at once, since the photographs' poses take long. Its `unit` is its first bar's."""

    def __init__(self, path: Path, photographs: Sequence[Path]) -> None:
        self.path = path
        with about(path):
            rows = [_row(line) for line in _without_headers(read_lines(path))]
            self._marks = [row for row in rows if isinstance(row, _Mark)]
            if not (distances := [row for row in rows if isinstance(row, _Distance)]):
                raise InputError("it gives no distance. Add a row such as `A B 120 mm`.")
            self.unit = distances[0].unit
            factors = [conversion(each.unit, self.unit) for each in distances]
            self._distances = [
                each._replace(length=factor * each.length, sigma=factor * each.sigma)
                for each, factor in zip(distances, factors, strict=True)
            ]
            self._names = list(dict.fromkeys(name for each in distances for name in each[:2]))
            self._refuse_impossible_lengths()
            self._require_two_marks(self._observations(photographs), "Mark it in another.")

    def scale_of(
        self, photographs: Sequence[Path], cameras: list[Pinhole], error: PoseError | None
    ) -> tuple[Scale, PoseError]:
        """Return the scale of a model whose photographs have these cameras, and its error once it is scaled."""
        with about(self.path):
            marks = ControlPoints.of(self._names, np.zeros((len(self._names), 3)), 1, self._observations(photographs))
            self._require_two_marks(marks.observations, "Mark it in photographs that have a pose.")
            marks, strays = without_stray_marks(cameras, in_stored_pixels(self.path, marks, photographs, cameras))
            self._require_two_marks(
                marks.observations, "Its marks show different places: check their columns and rows."
            )
            if strays:
                listed = some_of([f"{self._names[point]} in {photographs[view].name}" for point, view in strays])
                warn(f"{self.path.name}: these marks contradict the others, and were not used: {listed}.")
            points = triangulated(cameras, marks.observations, len(self._names))
            covariances, bars = _covariances(points, cameras, marks.observations), []
            for each in self._distances:
                ends = [self._names.index(name) for name in each[:2]]
                length = float(np.linalg.norm(along := points[ends[1]] - points[ends[0]]))
                sigma = float(along @ covariances[ends].sum(axis=0) @ along) ** 0.5 / (length or 1)
                bars.append(ScaleBar(f"{each.first}–{each.second}", each.length, each.sigma, length, sigma))
            scale = fit_scale(bars, self.unit)
        if error is None:  # then the size is uncertain about the middle of the bars
            frame = np.vstack([np.column_stack([np.eye(3), points.mean(axis=0)]), [0, 0, 0, 1]])
            error = PoseError(frame, float(np.linalg.norm(points.std(axis=0))), {})
        return scale, scale.in_error(error.moved(scale.similarity))

    def _observations(self, photographs: Sequence[Path]) -> Observations:
        marks = [mark for mark in self._marks if mark.point in self._names]
        meant = list(dict.fromkeys(mark.photograph for mark in marks))
        view_of = {meant[k]: photographs.index(path) for path, k in files_of(meant, photographs, self.path).items()}
        if absent := [name for name in meant if name not in view_of]:
            warn(f"{self.path.name} has marks in photographs that are missing or have no pose: {some_of(absent)}.")
        found = {(view_of[m.photograph], self._names.index(m.point)): m[1:3] for m in marks if m.photograph in view_of}
        views, points = np.array(list(found), int).reshape(-1, 2).T
        return Observations(views, points, np.array(list(found.values()), float).reshape(-1, 2))

    def _require_two_marks(self, observations: Observations, remedy: str) -> None:
        counts = np.bincount(observations.points, minlength=len(self._names))
        if counts.min() < 2:
            name = self._names[counts.argmin()]
            raise InputError(f"the point {name} needs marks in two photographs, and has {counts.min()}. {remedy}")

    def _refuse_impossible_lengths(self) -> None:
        """Two lengths for one bar, or three that make no triangle, contradict each other in any model."""
        known: dict[tuple[str, str], _Distance] = {}
        for each in self._distances:
            earlier = known.setdefault((each.first, each.second), each)
            known[each.second, each.first] = earlier
            if abs(earlier.length - each.length) > may_differ_by(each.length, np.hypot(earlier.sigma, each.sigma)):
                raise InputError(
                    f"the scale bars contradict each other: {each.first}–{each.second} is given as "
                    f"{earlier.length:g} and as {each.length:g} {self.unit}. Keep the right one."
                )
        for (a, b), longest in known.items():
            for c in (c for c in self._names if (a, c) in known and (c, b) in known):
                one, other = known[a, c], known[c, b]
                allowed = may_differ_by(longest.length, np.linalg.norm([longest.sigma, one.sigma, other.sigma]))
                if longest.length > one.length + other.length + allowed:
                    raise InputError(
                        f"the scale bars contradict each other: {a}–{b} is longer than {a}–{c} and {c}–{b} together. "
                        "Check their lengths and units."
                    )


def _without_headers(lines: Sequence[str]) -> list[str]:
    """A header has no digit. Nor has a row that lacks its length, but that starts with a point's name, as others do."""
    starts = [re.split(r"[\s,;]", line.strip(), maxsplit=1)[0] for line in lines]
    has_digit = [bool(re.search(r"\d", line)) for line in lines]
    names = set(compress(starts, has_digit)) - {""}
    return [line for line, start, is_row in zip(lines, starts, has_digit, strict=True) if is_row or start in names]


def _row(line: str) -> _Mark | _Distance:
    separator = r"\s*[\t;]\s*" if re.search(r"[\t;]", line) else r"\s*,\s*" if line.count(",") > 2 else r",?\s+"
    name, *fields = (field.strip('"') for field in re.split(separator, line.strip(",;\t ")))
    if any(field.lower().endswith(PHOTOGRAPH_SUFFIXES) for field in fields):
        for numbers, words in ((fields[:2], fields[2:]), (fields[-2:], fields[:-2])):
            column, row = (to_number(each) for each in [*numbers, ""][:2])
            if column is not None and row is not None and words:
                return _Mark(name, column, row, " ".join(words))
    elif len(fields) > 1:
        words = _NUMBER_WITH_UNIT.sub(r"\1 \2", " ".join(fields[1:]).replace("±", " ")).split()
        sizes = [number for word in words if (number := to_number(word)) is not None]
        units = [unit_named([word]) for word in words if to_number(word) is None]
        if len(sizes) in (1, 2) and not units:
            raise InputError(f"the row {line[:80]!r} has no unit. Add one, such as mm.")
        if len(sizes) in (1, 2) and units[0] and units[-1]:
            if sizes[0] <= 0 or name == fields[0]:
                raise InputError(f"the row {line[:80]!r} needs two different points, and a positive length.")
            sigma = sizes[1] * conversion(units[-1], units[0]) if sizes[1:] else RULER_NOISE * sizes[0]
            return _Distance(name, fields[0], sizes[0], sigma, units[0])
    raise InputError(f"the row {line[:80]!r} is neither {_FORMS}. Fix it, or start it with #.")


def _covariances(points: FloatArray, cameras: list[Pinhole], observations: Observations) -> FloatArray:
    """Return each triangulated point's. The marks' noise is what their misses show, but at least a pixel."""
    information, squares = np.zeros((len(points), 3, 3)), 0.0
    for view, point, pixel in zip(*observations, strict=True):
        jacobian = cameras[view].project_jacobian(points[point])[:2]
        information[point] += jacobian.T @ jacobian
        squares += np.sum((cameras[view].project(points[point])[:2] - pixel) ** 2)
    variance = max(squares / (2 * len(observations.views) - 3 * len(points)), _MARK_NOISE**2)
    return variance * np.linalg.inv(information)
