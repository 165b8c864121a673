"""From GPS positions and local frames to UTM."""

from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.geometry.crs import transformed
from surfrec.grid import Grid
from surfrec.io.images.pixels import exif_of


def utm_zone(longitude: float, latitude: float) -> str:
    return f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6)}"


def local_to_map(longitude: float, latitude: float, altitude: float) -> tuple[FloatArray, str]:
    """The similarity from east, north and up at a place to its UTM zone. The Earth's curvature is left out."""
    crs, step = utm_zone(longitude, latitude), 1e-4
    x, y = transformed("EPSG:4326", crs, np.array([longitude] * 2), np.array([latitude, latitude + step]))
    metres = Grid((1, 1), step, origin=(longitude, latitude + step), crs="EPSG:4326").spacing[1]
    east, north = (x[1] - x[0]) / metres, (y[1] - y[0]) / metres
    scale = np.hypot(east, north)
    return np.array([[north, east, 0, x[0]], [-east, north, 0, y[0]], [0, 0, scale, altitude], [0, 0, 0, 1]]), crs


def gps_of(path: Path) -> tuple[float, float, float] | None:
    """Longitude, latitude and altitude from a photograph's EXIF."""
    tags = exif_of(path).get_ifd(0x8825)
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
    target = np.column_stack([*transformed("EPSG:4326", crs, places[:, 0], places[:, 1]), places[:, 2]])
    source, wanted = centres - centres.mean(axis=0), target - target.mean(axis=0)
    left, strengths, right = np.linalg.svd(wanted.T @ source)
    signs = np.array([1, 1, np.linalg.det(left @ right)])
    similarity = np.eye(4)
    similarity[:3, :3] = left * signs @ right * (strengths @ signs) / np.sum(source**2)
    similarity[:3, 3] = target.mean(axis=0) - similarity[:3, :3] @ centres.mean(axis=0)
    misfit = float(np.sqrt(np.mean(np.sum((source @ similarity[:3, :3].T - wanted) ** 2, axis=1))))
    breadth = np.linalg.svd(wanted, compute_uv=False)[1] / len(places) ** 0.5
    return (similarity, crs, misfit) if breadth > max(2 * misfit, 1.0) else None
