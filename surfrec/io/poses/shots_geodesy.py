"""From local frames to UTM."""

import re
from collections.abc import Sequence

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.geometry.crs import WGS84
from surfrec.geometry.map_frame import MapFrame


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
    degrees = np.column_stack(to_degrees.transform(*_cross_at(middle).T))
    return _similarity(middle, *MapFrame.of(WGS84).in_true_lengths(degrees, "the poses"))


def geocentric_to_map(crs: str, middle: FloatArray) -> tuple[FloatArray, str]:
    """Return the same from an Earth-centred CRS. Heights then count from the ellipsoid."""
    return _similarity(middle, *MapFrame.of(crs).in_true_lengths(_cross_at(middle), "the poses"))


def _cross_at(middle: FloatArray) -> FloatArray:
    return middle + np.vstack([np.zeros(3), np.eye(3)])


def _similarity(middle: FloatArray, mapped_cross: FloatArray, frame: MapFrame) -> tuple[FloatArray, str]:
    left, scales, right = np.linalg.svd((mapped_cross[1:] - mapped_cross[0]).T)
    similarity = np.eye(4)
    similarity[:3, :3] = left @ right * np.median(scales)  # which is the map's
    similarity[:3, 3] = mapped_cross[0] - similarity[:3, :3] @ middle
    return similarity, str(frame.crs)


def crs_in_words(text: str) -> str:
    """Understand OpenDroneMap's `WGS84 UTM 32N`. Anything else is left as it is."""
    zone = re.fullmatch(r"WGS ?84[ ,;\t]+UTM[ ,;\t]+(\d+) ?([NS])", text := text.strip('" '), re.I)
    return f"EPSG:{(32600 if zone[2].upper() == 'N' else 32700) + int(zone[1])}" if zone else text
