"""What a photograph's tags say of its lens, and of where and when it was taken."""

import math
import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec.io.images.pixels import CAMERA_TAGS, GPS_TAGS, exif_of, stored_shape, xmp_of

_MAKE, _MODEL, _TAKEN, _FOCAL, _FOCAL_IN_35MM = 271, 272, 36867, 37386, 41989
_SENSOR_PIXELS, _PIXELS_PER_UNIT, _UNIT, _GPS_ERROR = (40962, 40963), 41486, 41488, 31
_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0, 5: 1e-3}
_FILM_DIAGONAL = math.hypot(36, 24)
_FAULTS = (KeyError, TypeError, ValueError, ZeroDivisionError)


class Tags(NamedTuple):
    """Anything that is not tagged is None or NaN.

    Attributes
    ----------
    lens : equal for photographs from one camera at one zoom and size.
    focal : in pixels.
    place, accuracy : longitude, latitude and altitude, and the sigmas in metres that the receiver states.
    """

    shape: tuple[int, int]
    lens: tuple[str, ...]
    focal: float | None
    place: tuple[float, float, float] | None
    accuracy: tuple[float, float, float]
    seconds: float


def tags_of(path: Path) -> Tags:
    exif, shape, xmp = exif_of(path), stored_shape(path), _numbers_in_xmp(xmp_of(path))
    camera, gps, seconds = {**exif, **exif.get_ifd(CAMERA_TAGS)}, exif.get_ifd(GPS_TAGS), math.nan
    with suppress(*_FAULTS):
        seconds = (datetime.strptime(camera[_TAKEN][:19], "%Y:%m:%d %H:%M:%S") - datetime.min).total_seconds()
    lens = tuple(map(str, (shape, *(camera.get(tag) for tag in (_MAKE, _MODEL, _FOCAL, _FOCAL_IN_35MM)))))
    return Tags(shape, lens, _focal(camera, shape), _place(gps), _accuracy(gps, xmp), seconds)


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


def _place(gps: dict[int, Any]) -> tuple[float, float, float] | None:
    try:
        latitude, longitude = (sum(float(part) / 60**k for k, part in enumerate(gps[tag])) for tag in (2, 4))
        altitude = float(gps[6]) * (-1 if gps.get(5) in (1, b"\1") else 1)
    except _FAULTS:
        return None
    place = (longitude * (-1 if gps.get(3) == "W" else 1), latitude * (-1 if gps.get(1) == "S" else 1), altitude)
    return place if np.isfinite(place).all() and (longitude or latitude) else None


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
