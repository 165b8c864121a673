"""Ground control points (GCPs): a plain list, or OpenDroneMap's `gcp_list.txt`, which marks them in the photographs.

A list is checked for the usual mistakes: swapped x and y, a wrong UTM zone, and pixels of resized or rotated images.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras import Points
from surfrec.cameras.adjustment.gnss import KnownPositions
from surfrec.cameras.adjustment.ground_control import STRAY_MARK, ControlPoints, typical_miss
from surfrec.cameras.adjustment.image_block import Observations, moved_poses, triangulated
from surfrec.cameras.adjustment.scale_bars import RULER_NOISE
from surfrec.cameras.adjustment.similarity import fit_similarity
from surfrec.exceptions import InputError, warn
from surfrec.geometry.crs import WGS84, local_crs, transformed, utm_zone
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.units import conversion, unit_named
from surfrec.io.files import about, some_of
from surfrec.io.images.pixels import PHOTOGRAPH_SUFFIXES, orientation, stored_shape
from surfrec.io.maps.format_detection import NO_CHOICES, open_heights
from surfrec.io.maps.height_files import Reading, read_height_file
from surfrec.io.points.cloud import Cloud
from surfrec.io.poses.shots import crs_in_words, files_of
from surfrec.io.text import read_lines, read_text, to_number

USUAL_NOISE = 0.02  # metres, as from an RTK rover
SAME_SITE = 1000.0  # metres between control and the photographs' own positions, beyond which one of them is wrong
_NO_HEIGHT = ("nan", "na", "n/a", "null", "none", "")

_BETTER = 5.0  # times, by which another reading must fit better than the plain one
_SCALES = np.geomspace(1 / 8, 8, 49)  # of the marked images' size over the photographs'


def is_gcp_list(path: Path) -> bool:
    """Tell whether a file's rows name photographs."""
    if path.suffix.lower() not in ("", ".txt", ".csv", ".tsv", ".dat", ".gcp"):
        return False
    with about(path):
        text = read_text(path, only_start=True).lower()
    return path.name.lower().startswith("gcp_list") or any(
        suffix in text.partition("\n")[2] for suffix in PHOTOGRAPH_SUFFIXES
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


def read_gcp_list(
    path: Path, photographs: Sequence[Path], sigma: float | None, near: tuple[float, float] | None = None
) -> tuple[ControlPoints, str]:
    """Return the GCPs and their CRS, in which x, y and z are true lengths of one unit.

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
    observations = Observations(views, points, pixels).taken(views >= 0)
    usual = USUAL_NOISE if frame.is_on_map else RULER_NOISE * float(np.ptp(np.nan_to_num(positions), axis=0).max())
    return ControlPoints.of(names, positions[firsts], sigma or usual, observations), str(frame.crs)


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
        raise InputError(f"the row {line[:80]!r} is not x y z column row photograph. Fix it, or start it with #.")
    last = next((k for k in range(5, len(fields)) if fields[k].lower().endswith(PHOTOGRAPH_SUFFIXES)), 5)
    return numbers, " ".join(fields[5 : last + 1]), "".join(fields[last + 1 : last + 2])


def in_stored_pixels(
    path: Path, gcps: ControlPoints, photographs: Sequence[Path], cameras: list[Pinhole]
) -> ControlPoints:
    """Return the GCPs in the photographs' stored pixels, if their rays meet only in rotated or resized images."""
    from scipy.optimize import minimize_scalar

    observations = gcps.observations
    angle, plain = typical_miss(cameras, observations)
    if angle < STRAY_MARK / 2:
        return gcps
    files = {
        view: (stored_shape(photographs[view]), orientation(photographs[view])) for view in set(observations.views)
    }
    shapes, codes = (np.array([files[view][part] for view in observations.views]) for part in range(2))

    def read_as(is_shown: bool, scale: float) -> FloatArray:
        pixels = (observations.pixels + 0.5) / scale - 0.5
        return _from_shown(pixels, shapes, codes) if is_shown else pixels

    def miss(is_shown: bool, scale: float) -> float:
        pixels = read_as(is_shown, scale)
        is_inside = ((pixels > -1) & (pixels < shapes[:, ::-1])).all(axis=1)
        return typical_miss(cameras, observations._replace(pixels=pixels))[1] if is_inside.mean() > 0.8 else 1e9

    readings = [(is_shown, scale) for is_shown in {False, bool((codes > 1).any())} for scale in _SCALES.tolist()]
    is_shown, scale = min(readings, key=lambda reading: miss(*reading))
    refined = minimize_scalar(lambda each: miss(is_shown, each), bounds=(scale / 1.1, scale * 1.1)).x
    scale = scale if miss(is_shown, scale) < 2 * miss(is_shown, refined) else float(refined)
    if _BETTER * miss(is_shown, scale) > plain:
        return gcps
    causes = ["turned by their EXIF orientation"] * is_shown + [f"at {scale:.3g} times their size"] * (
        abs(scale - 1) > 1e-9
    )
    warn(f"{path.name}: its marks meet only in the photographs {' and '.join(causes)}, and were read so.")
    return gcps._replace(observations=observations._replace(pixels=read_as(is_shown, scale)))


def _from_shown(pixels: FloatArray, shapes: np.ndarray, codes: np.ndarray) -> FloatArray:
    """Take columns and rows of images that their EXIF orientations turned to the images as they are stored."""
    is_swapped = codes[:, None] > 4
    last = np.where(is_swapped, shapes, shapes[:, ::-1]) - 1
    is_flipped = np.column_stack([np.isin(codes, (2, 3, 6, 7)), np.isin(codes, (3, 4, 7, 8))])
    pixels = np.where(is_flipped, last - pixels, pixels)
    return np.where(is_swapped, pixels[:, ::-1], pixels)


def check_handedness(path: Path, gcps: ControlPoints, cameras: list[Pinhole]) -> None:
    """Northing before easting mirrors the points. Flat ones still fit, but only upside down."""
    in_model = triangulated(cameras, gcps.observations, len(gcps.names))
    extent = float(np.ptp(gcps.positions, axis=0).max())
    own, swapped = (
        fit_similarity(in_model, KnownPositions.loosely_at(gcps.positions[:, axes], 0.01 * extent))
        for axes in ([0, 1, 2], [1, 0, 2])
    )
    if own is None or swapped is None or not gcps.is_surveyed.all():
        return
    looks_up = moved_poses(np.array([camera.pose for camera in cameras]), own.similarity)[:, 2, 2].mean() > 0.5
    if own.misfit > _BETTER**2 * max(swapped.misfit, own.freedom / _BETTER):
        raise InputError(
            f"{path}: its points fit the photographs only as their mirror image. Swap x and y: east comes first."
        )
    if looks_up and swapped.misfit < _BETTER * own.misfit + own.freedom:
        warn(
            f"{path.name}: its points put the cameras below them. Unless these look up, swap x and y: east comes first."
        )
