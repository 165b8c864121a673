"""Surveyed points: a plain list of them, or OpenDroneMap's `gcp_list.txt`, which marks them in the photographs."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras import Points
from surfrec.cameras.adjustment.gnss import Marks
from surfrec.cameras.adjustment.image_block import Sightings
from surfrec.exceptions import InputError, warn
from surfrec.geometry.crs import WGS84, local_crs, transformed, utm_zone
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import conversion, unit_named
from surfrec.io.files import about, some_of
from surfrec.io.images.pixels import IMAGE_SUFFIXES
from surfrec.io.maps.format_detection import NO_CHOICES, open_heights
from surfrec.io.maps.height_files import Reading, read_height_file
from surfrec.io.points.cloud import Cloud
from surfrec.io.poses.shots_geodesy import crs_in_words
from surfrec.io.poses.shots_pairing import files_of
from surfrec.io.text import read_lines, read_text, to_number

USUAL_NOISE = 0.02  # metres, as from an RTK rover
SAME_SITE = 1000.0  # metres between control and the photographs' own positions, beyond which one of them is wrong
_NO_HEIGHT = ("nan", "na", "n/a", "null", "none", "")
_RULER_NOISE = 0.002  # of the extent of points that lie on no map, as from a ruler or a printer


def has_marks(path: Path) -> bool:
    """Tell whether a file's rows name photographs."""
    if path.suffix.lower() not in ("", ".txt", ".csv", ".tsv", ".dat", ".gcp"):
        return False
    with about(path):
        text = read_text(path, only_start=True).lower()
    return path.name.lower().startswith("gcp_list") or any(
        suffix in text.partition("\n")[2] for suffix in IMAGE_SUFFIXES
    )


def read_control_points(path: Path, sigma: float | None) -> Points:
    """A few points cannot show their noise, so it is the usual one unless it is given."""
    with about(path):
        if not isinstance(cloud := open_heights(path, NO_CHOICES), Cloud):
            raise InputError("control must be points. For a raster, use `surfrec fuse --update`.")
        usual = USUAL_NOISE * conversion("m", MapFrame.of(cloud.crs, cloud.unit).unit)
    points = read_height_file(path, Reading(sigma or (usual if cloud.sigma is None else None)))
    assert isinstance(points, Points)
    return points


def read_marks(
    path: Path, photographs: Sequence[Path], sigma: float | None, near: tuple[float, float] | None = None
) -> tuple[Marks, str]:
    """Return the marks and their CRS, in which x, y and z are true lengths of one unit.

    `near` is a longitude and a latitude of the site, against which the reading is tested.
    """
    with about(path):
        header, *lines = [line.rstrip(",;\t ") for line in read_lines(path)] or [""]
        if not lines:
            raise InputError("it has no marks. Below the CRS, each row is x y z column row photograph.")
        frame = _frame_named(header)
        numbers, images, labels = zip(*map(_row, lines), strict=True)
        written, pixels = np.array(numbers)[:, :3], np.array(numbers)[:, 3:]
        if near and frame.is_on_map:
            _check_place(frame, np.median(written[:, :2], axis=0), near)
        positions, frame = frame.in_true_lengths(written, path.name)

    # A row with a typing error then becomes a point of its own, which has too few marks to be used.
    _, firsts, points = np.unique(np.nan_to_num(written, nan=np.inf), axis=0, return_index=True, return_inverse=True)
    firsts, points = np.sort(firsts), np.argsort(np.argsort(firsts))[points.ravel()]
    names = [labels[row] or "the point at {:.9g}, {:.9g}".format(*numbers[row]) for row in firsts]
    meant = list(dict.fromkeys(images))
    view_of = {meant[index]: photographs.index(file) for file, index in files_of(meant, photographs, path).items()}
    if absent := [name for name in meant if name not in view_of]:
        warn(f"{path.name} has marks in photographs that are missing or have no pose: {some_of(absent)}.")
    views = np.array([view_of.get(name, -1) for name in images])
    sightings = Sightings(views, points, pixels).taken(views >= 0)
    usual = USUAL_NOISE if frame.is_on_map else _RULER_NOISE * float(np.ptp(np.nan_to_num(positions), axis=0).max())
    return Marks.of(names, positions[firsts], sigma or usual, sightings), str(frame.crs)


def _check_place(frame: MapFrame, middle: FloatArray, near: tuple[float, float]) -> None:
    """Refuse points that lie far from the photographs, if a usual mistake explains that."""

    def is_near(crs: str | None, x: float, y: float) -> bool:
        with suppress(InputError):
            place = transformed(crs, MapFrame.of(WGS84).around(*near).crs, np.array([x]), np.array([y]))
            return bool(np.hypot(*place)[0] < 10 * SAME_SITE)
        return False

    if is_near(frame.crs, *middle):
        return
    far = "its points lie far from the photographs' GPS positions"
    if is_near(frame.crs, *middle[::-1]):
        raise InputError(f"{far}, but agree if x and y are swapped. Put the easting or the longitude first.")
    if is_near(zone := utm_zone(*near), *middle):
        raise InputError(
            f"{far}, but agree in {MapFrame.of(zone).place}. Start it with {zone}. "
            "The letter after a zone's number means its hemisphere here, and not its band."
        )


def _frame_named(header: str) -> MapFrame:
    """Besides a CRS, `local mm` and the like name a frame of one's own, such as a sheet of paper."""
    first, *unit = header.replace(",", " ").split() or [""]
    if first.casefold() != "local":
        return MapFrame.of_file(crs_in_words(header))
    if (crs := local_crs(unit_named([" ".join(unit)]))) is None:
        raise InputError(f"its first line, {header[:40]!r}, names no unit of length. Write `local mm`, for example.")
    return MapFrame.of(crs)


def _row(line: str) -> tuple[list[float], str, str]:
    """Return a row's five numbers, its photograph, whose name may hold spaces, and any label."""
    separator = next(
        (each for each in "\t;," if line.count(each) >= 5 and (each != "," or " " not in line.split(",")[1].strip())),
        None,
    )
    fields = [field.strip().strip('"') for field in line.split(separator)]
    read = [
        np.nan if k == 2 and field.lower() in _NO_HEIGHT else to_number(field) for k, field in enumerate(fields[:5])
    ]
    numbers = [number for number in read if number is not None and not np.isinf(number)]
    if len(numbers) < 5 or len(fields) < 6:
        raise InputError(f"the row {line[:80]!r} is not x y z column row photograph. Mend it, or start it with #.")
    last = next((k for k in range(5, len(fields)) if fields[k].lower().endswith(IMAGE_SUFFIXES)), 5)
    return numbers, " ".join(fields[5 : last + 1]), "".join(fields[last + 1 : last + 2])
