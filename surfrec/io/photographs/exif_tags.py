"""What a photograph's tags say of its lens, and of where and when it was taken."""

import math
import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec.geometry.map_frame import MapFrame
from surfrec.io.images.pixels import CAMERA_TAGS, GPS_TAGS, exif_of, stored_shape, xmp_of

_MAKE, _MODEL, _TAKEN, _FOCAL, _FOCAL_IN_35MM = 271, 272, 36867, 37386, 41989
_SENSOR_PIXELS, _PIXELS_PER_UNIT, _UNIT, _GPS_ERROR = (40962, 40963), 41486, 41488, 31
_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0, 5: 1e-3}
_FILM_DIAGONAL = math.hypot(36, 24)
_SAME_PROPORTIONS = 1.02
_BELOW_ZERO = (1, 3, b"\1", b"\3", "1", "3")  # Exif 3.0 has 0 and 1 for the ellipsoid, and 2 and 3 for sea level
_FAULTS = (KeyError, TypeError, ValueError, ZeroDivisionError)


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
    exif, shape, xmp = exif_of(path), stored_shape(path), _numbers_in_xmp(xmp_of(path))
    camera, gps, seconds = {**exif, **exif.get_ifd(CAMERA_TAGS)}, exif.get_ifd(GPS_TAGS), math.nan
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
