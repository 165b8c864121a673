"""A photograph's EXIF and XMP tags: its lens, time and GNSS position, which OpenDroneMap's `geo.txt` corrects."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.georeference import LEVEL_FLIGHT, Placed, as_level_flight
from surfrec.cameras.adjustment.gnss import NO_GNSS, KnownPositions, flights_of
from surfrec.cameras.adjustment.image_block import moved_points
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.crs import WGS84, transformed, utm_zone
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.units import conversion
from surfrec.io.files import about, find_in, some_of
from surfrec.io.images.pixels import PHOTOGRAPH_SUFFIXES, exif_of, stored_shape, xmp_of
from surfrec.io.poses.shots import crs_in_words, files_of
from surfrec.io.read_notes import tell
from surfrec.io.text import read_lines, to_number

_MAKE, _MODEL, _TAKEN, _FOCAL, _FOCAL_IN_35MM = 271, 272, 36867, 37386, 41989
_SENSOR_PIXELS, _PIXELS_PER_UNIT, _UNIT, _GPS_ERROR = (40962, 40963), 41486, 41488, 31
_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0, 5: 1e-3}
_FILM_DIAGONAL = math.hypot(36, 24)
_SAME_PROPORTIONS = 1.02
_BELOW_ZERO = (1, 3, b"\1", b"\3", "1", "3")  # Exif 3.0 has 0 and 1 for the ellipsoid, and 2 and 3 for sea level
_FAULTS = (KeyError, TypeError, ValueError, ZeroDivisionError)

POOR_GPS = 5.0  # metres from where the photographs put the cameras; a sound receiver stays within one or two
_USUAL_INTERVAL = 3.0  # seconds between photographs that tell no time
_NO_ALTITUDE = 1000.0  # metres, the sigma of one that is missing beside others


class Tags(NamedTuple):
    """Anything that is not tagged is None or NaN.

    Attributes
    ----------
    lens : equal for photographs from one camera at one zoom and size.
    focal : in pixels.
    place, accuracy : longitude, latitude and altitude, and the sigmas in metres that the receiver states.
    unsigned : 0 and 1, if the longitude and the latitude lack the tag for their hemisphere.
    is_cropped : the picture has other proportions than it was taken with.
    frame : that of a list which gave the place.
    """

    shape: tuple[int, int]
    lens: tuple[str, ...]
    focal: float | None
    place: tuple[float, float, float] | None
    accuracy: tuple[float, float, float]
    seconds: float
    unsigned: tuple[int, ...] = ()
    is_cropped: bool = False
    frame: MapFrame | None = None


def tags_of(path: Path) -> Tags:
    (camera, gps), shape, xmp = exif_of(path), stored_shape(path), _numbers_in_xmp(xmp_of(path))
    seconds = math.nan
    with suppress(*_FAULTS):
        seconds = (datetime.strptime(camera[_TAKEN][:19], "%Y:%m:%d %H:%M:%S") - datetime.min).total_seconds()
    lens = tuple(map(str, (shape, *(camera.get(tag) for tag in (_MAKE, _MODEL, _FOCAL, _FOCAL_IN_35MM)))))
    (place, unsigned), taken = _place(gps, xmp), _shape_as_taken(camera, shape)
    return Tags(shape, lens, _focal(camera, taken), place, _accuracy(gps, xmp), seconds, unsigned, taken != shape)


def _shape_as_taken(camera: dict[int, Any], shape: tuple[int, int]) -> tuple[int, int]:
    """A picture of other proportions than its tags give was cropped, and is taken to have kept one whole side."""
    with suppress(*_FAULTS):
        short, long = sorted(int(camera[tag]) for tag in _SENSOR_PIXELS)
        ratios = min(shape) / short, max(shape) / long
        if max(ratios) > _SAME_PROPORTIONS * min(ratios):
            return round(short * max(ratios)), round(long * max(ratios))
    return shape


def _focal(camera: dict[int, Any], shape: tuple[int, int]) -> float | None:
    """The 35 mm figure goes by the sensor's diagonal. A picture that is wider than 3:2 was cut from one of 4:3."""
    short, long = sorted(shape)
    with suppress(*_FAULTS):
        if (in_35mm := float(camera[_FOCAL_IN_35MM])) > 0:
            return in_35mm / _FILM_DIAGONAL * math.hypot(long, short if long < 1.6 * short else 0.75 * long)
    with suppress(*_FAULTS):
        per_millimetre = float(camera[_PIXELS_PER_UNIT]) / _MILLIMETRES[camera.get(_UNIT, 2)]
        shrunk = long / (max(camera.get(tag, 0) for tag in _SENSOR_PIXELS) or long)
        if 0.2 * long < (focal := float(camera[_FOCAL]) * per_millimetre * shrunk) < 50 * long:
            return focal
    return None


def _place(gps: dict[int, Any], xmp: dict[str, float]) -> tuple[tuple[float, float, float] | None, tuple[int, ...]]:
    """Return the place, and which of its angles lack a hemisphere. DJI's XMP stands in for what the EXIF lacks."""
    altitude, angles, unsigned = math.nan, [], []
    with suppress(*_FAULTS):
        altitude = -abs(float(gps[6])) if gps.get(5) in _BELOW_ZERO else float(gps[6])
    in_xmp = xmp.get("GpsLongitude", xmp.get("GpsLongtitude", math.nan)), xmp.get("GpsLatitude", math.nan)
    for axis, (tag, signs) in enumerate(((4, {"E": 1, "W": -1}), (2, {"N": 1, "S": -1}))):
        angle, sign = math.nan, signs.get(str(gps.get(tag - 1, "")).removeprefix("b'").strip()[:1].upper())
        with suppress(*_FAULTS):
            angle = sum(float(part) / 60**k for k, part in enumerate(np.atleast_1d(gps[tag])))
        if sign is None and math.isnan(in_xmp[axis]):
            unsigned.append(axis)
        angles.append(sign * angle if sign and math.isfinite(angle) else angle if axis in unsigned else in_xmp[axis])
    if not (abs(angles[0]) <= 360 and abs(angles[1]) <= 90 and any(angles)):
        return None, ()
    altitude = altitude if math.isfinite(altitude) else xmp.get("AbsoluteAltitude", math.nan)
    return (angles[0], angles[1], altitude), tuple(unsigned)


def _accuracy(gps: dict[int, Any], xmp: dict[str, float]) -> tuple[float, float, float]:
    """Take DJI's RTK tags, Pix4D's camera tags, or the EXIF's horizontal error."""
    across = xmp.get("GPSXYAccuracy", math.nan)
    with suppress(*_FAULTS):
        across = across if across > 0 else float(gps[_GPS_ERROR])
    stated = [xmp.get(name, across) for name in ("RtkStdLon", "RtkStdLat")]
    stated.append(xmp.get("RtkStdHgt", xmp.get("GPSZAccuracy", 2 * across)))
    east, north, up = stated if all(0 < each < math.inf for each in stated) else [math.nan] * 3
    return east, north, up


def _numbers_in_xmp(text: str) -> dict[str, float]:
    """They are attributes or elements, and may be fractions."""
    found = re.findall(r""":(\w{1,40})(?:=["']|>)([+-]?\d{1,20}(?:\.\d{0,20})?)(?:/([1-9]\d{0,20}))?["'<]""", text)
    return {name: float(value) / float(divisor or 1) for name, value, divisor in found}


def corrected_tags(paths: Sequence[Path], folders: Sequence[Path]) -> list[Tags]:
    """Return the photographs' tags, with the positions of any `geo.txt` in one of these folders."""
    tags = [tags_of(path) for path in paths]
    if cropped := [path.name for path, each in zip(paths, tags, strict=True) if each.is_cropped]:
        warn(
            f"these were cropped after they were taken, so their lens is less certain: {some_of(cropped)}. "
            "The originals would give a better result."
        )
    listing = next(filter(None, (find_in(folder, r"geo\.txt") for folder in folders)), None)
    if listing is None:
        return tags
    with about(listing):
        header, *lines = read_lines(listing) or [""]
        if not lines:
            raise InputError("it has no positions. Below the CRS, each row is photograph x y z.")
        frame = MapFrame.of_file(crs_in_words(header.rstrip(",;\t ")))
        if not frame.is_on_map:
            raise InputError(f"its first line, {header[:40]!r}, names no map. Give a CRS such as EPSG:4326.")
        names, rows = zip(*map(_geo_row, lines), strict=True)
        x, y, z, *_, across, up = np.array(rows).T
        longitude, latitude = transformed(frame.crs, WGS84, x, y)
        if not (np.abs(latitude) <= 90).all():
            raise InputError(f"its positions lie outside {frame.place}. Check the CRS, and that x comes before y.")
    row_of, altitude = files_of(names, paths, listing), z * conversion(frame.unit, "m")
    for path, row in row_of.items():
        own = tags[index := list(paths).index(path)]
        height = own.place[2] if own.place and np.isnan(z[row]) else altitude[row]
        accuracy = (across[row], across[row], up[row]) if across[row] > 0 and up[row] > 0 else own.accuracy
        place = longitude[row], latitude[row], height
        tags[index] = own._replace(place=place, accuracy=accuracy, unsigned=(), frame=frame)
    if unlisted := [path.name for path in paths if path not in row_of]:
        warn(f"{listing.name} has no position for these, which keep their own tags: {some_of(unlisted)}.")
    tell(listing, "positions of cameras", f"{len(row_of)} photographs", frame)
    return tags


def _geo_row(line: str) -> tuple[str, list[float]]:
    """Return the name, and x, y, z, three angles and the accuracies across and in height, or NaN for each."""
    fields = [
        field.strip('"') for field in line.replace(";", " ").replace("," if line.count(" ") < 2 else ", ", " ").split()
    ]
    last = next((k for k, field in enumerate(fields) if field.lower().endswith(PHOTOGRAPH_SUFFIXES)), 0)
    numbers = [np.nan if (number := to_number(field)) is None else number for field in fields[last + 1 :]] + [
        np.nan
    ] * 8
    if not np.isfinite(numbers[:2]).all():
        raise InputError(f"the row {line[:80]!r} is not photograph x y z. Fix it, or start it with #.")
    return " ".join(fields[: last + 1]), numbers[:8]


def gnss_positions(
    paths: Sequence[Path], tags: Sequence[Tags], cameras: list[Pinhole], crs: str | None
) -> tuple[KnownPositions, str | None]:
    """Return the positions in a CRS of metres, which is their UTM zone unless it is given."""
    if not (views := [view for view, each in enumerate(tags) if each.place]):
        return NO_GNSS, crs
    longitude, latitude, altitude = _places([tags[view] for view in views], [cameras[view] for view in views]).T
    if crs is None:
        stated = [each.frame.upward() for each in tags if each.frame]
        crs = MapFrame.joint([MapFrame.of(utm_zone(longitude, latitude))], stated, "m").crs
    seconds = np.array([tags[view].seconds for view in views])
    seconds = seconds if np.isfinite(seconds).all() else _USUAL_INTERVAL * np.array(views)
    if (flights := flights_of(seconds)).any():
        firsts = [paths[views[first]].name for first in np.unique(flights, return_index=True)[1]]
        warn(
            f"these are {len(firsts)} flights, which start at {some_of(firsts)}. Each gets a GPS bias of its own. "
            "If the ground changed between them, give each its own folder."
        )
    is_missing = np.isnan(altitude)
    altitude[is_missing] = 0 if is_missing.all() else np.median(altitude[~is_missing])
    positions = np.column_stack([*transformed(WGS84, crs, longitude, latitude), altitude])
    gnss = KnownPositions.of_gps(views, positions, seconds, np.array([tags[view].accuracy for view in views]))
    if is_missing.any() and np.count_nonzero(~is_missing) < 3 <= len(views):
        warn(
            "the GPS tags lack altitudes, so the flight is taken to be level, and "
            f"its altitude to be {altitude[0]:.0f} m. Surveyed points ({option('control')}) would give true heights."
        )
        return as_level_flight(cameras, gnss), crs
    gnss.covariance[2] += np.diag(is_missing * _NO_ALTITUDE**2)
    return gnss, crs


def _places(tags: Sequence[Tags], cameras: list[Pinhole]) -> FloatArray:
    """Return longitudes, latitudes and altitudes. A missing hemisphere is chosen so that the flight is not mirrored."""
    places = np.array([each.place for each in tags])
    unsigned = np.array([[axis in each.unsigned for axis in range(3)] for each in tags])
    if not unsigned.any():
        return places
    for axis in np.flatnonzero(unsigned.any(axis=0) & ~unsigned.all(axis=0)):  # the others tell
        places[unsigned[:, axis], axis] *= np.sign(np.median(places[~unsigned[:, axis], axis]))
    if not (axes := np.flatnonzero(unsigned.all(axis=0))).size:
        return places
    poses = np.array([camera.pose for camera in cameras])
    east, north = np.linalg.lstsq(
        poses[:, :3, 3] - poses[:, :3, 3].mean(axis=0), places[:, :2] - places[0, :2], rcond=0.1
    )[0].T
    if np.cross(east, north) @ poses[:, :3, 2].mean(axis=0) > 0:
        places[:, axes[0]] *= -1
    sides = ["west" if places[0, 0] < 0 else "east", "south" if places[0, 1] < 0 else "north"]
    warn(
        f"the GPS tags name no hemisphere. It is taken to be {' and '.join(sides[k] for k in axes)}, "
        "with which the photographs look down. Check the map's place."
    )
    return places


def gps_misfit(cameras: list[Pinhole], placed: Placed) -> dict[str, float]:
    """Return how far the positions and the altitudes scatter about where the photographs put the cameras."""
    if not len(views := placed.gnss.views):
        return {"positions": 0.0, "altitudes": 0.0}
    centres = moved_points(np.array([cameras[view].centre for view in views]), placed.similarity)
    east, north, up = np.std(placed.gnss.positions - centres, axis=0)
    return {"positions": np.hypot(east, north) / 2**0.5, "altitudes": up}


def altitudes_cannot_level(cameras: list[Pinhole], placed: Placed) -> bool:
    tilt = max(placed.error.sigmas[name] for name in ("tilt_east", "tilt_north")) / placed.error.radius
    return not placed.gcps.names and tilt > LEVEL_FLIGHT and gps_misfit(cameras, placed)["altitudes"] > POOR_GPS
