"""From GPS positions and local frames to UTM."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.geometry.crs import WGS84, transformed, utm_zone
from surfrec.io.images.pixels import GPS_TAGS, exif_of


def local_to_map(origin: Sequence[float], middle: FloatArray) -> tuple[FloatArray, str]:
    """Return the similarity from east, north and up to UTM that is exact at the `middle` of a model, and the CRS.

    `origin` is the longitude, the latitude and the altitude of the model's origin.
    """
    from pyproj import Transformer

    longitude, latitude, altitude = origin
    to_degrees = Transformer.from_pipeline(
        f"+proj=pipeline +step +inv +proj=topocentric +ellps=WGS84 +lon_0={longitude} +lat_0={latitude} "
        f"+h_0={altitude} +step +inv +proj=cart +ellps=WGS84"
    )
    near = middle + np.vstack([np.zeros(3), np.eye(3)])
    east, north, up = to_degrees.transform(*near.T)
    crs = utm_zone(east[0], north[0])
    mapped = np.column_stack([*transformed(WGS84, crs, east, north), up])
    left, scales, right = np.linalg.svd((mapped[1:] - mapped[0]).T)
    similarity = np.eye(4)
    similarity[:3, :3] = left @ right * np.median(scales)  # which is the map's
    similarity[:3, 3] = mapped[0] - similarity[:3, :3] @ middle
    return similarity, crs


def gps_of(path: Path) -> tuple[float, float, float] | None:
    """Longitude, latitude and altitude from a photograph's EXIF."""
    tags = exif_of(path).get_ifd(GPS_TAGS)
    try:
        latitude, longitude = (sum(float(part) / 60**k for k, part in enumerate(tags[tag])) for tag in (2, 4))
        altitude = float(tags[6]) * (-1 if tags.get(5) in (1, b"\1") else 1)
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        return None
    place = (longitude * (-1 if tags.get(3) == "W" else 1), latitude * (-1 if tags.get(1) == "S" else 1), altitude)
    return place if np.isfinite(place).all() and (longitude or latitude) else None


def fit_to_gps(centres: FloatArray, places: FloatArray) -> tuple[FloatArray, str, float] | None:
    """The similarity from a model to UTM, its CRS, and the misfit in metres.

    None if the positions are too few, or too nearly on a line, to fix it.
    """
    if len(places) < 3:
        return None
    crs = utm_zone(*places[0, :2])
    target = np.column_stack([*transformed(WGS84, crs, places[:, 0], places[:, 1]), places[:, 2]])
    source, wanted = centres - centres.mean(axis=0), target - target.mean(axis=0)
    left, strengths, right = np.linalg.svd(wanted.T @ source)
    signs = np.array([1, 1, np.linalg.det(left @ right)])
    similarity = np.eye(4)
    similarity[:3, :3] = left * signs @ right * (strengths @ signs) / np.sum(source**2)
    similarity[:3, 3] = target.mean(axis=0) - similarity[:3, :3] @ centres.mean(axis=0)
    misfit = float(np.sqrt(np.mean(np.sum((source @ similarity[:3, :3].T - wanted) ** 2, axis=1))))
    breadth = np.linalg.svd(wanted, compute_uv=False)[1] / len(places) ** 0.5
    return (similarity, crs, misfit) if breadth > max(2 * misfit, 1.0) else None
