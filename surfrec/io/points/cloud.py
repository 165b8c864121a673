"""Points as a file gives them, and what is done to them whatever its format."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.crs import transformer_between, utm_zone
from surfrec.geometry.map_frame import MapFrame
from surfrec.io.rasters.raster import untagged_fill

_STEEP = 30  # relief over extent, which no ground has but every survey whose degrees are taken for metres


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points with what their file says of them.

    Attributes
    ----------
    kind, used, left_out : as an account has them.
    is_down : whether z is depth.
    las_rows : which of a LAS file's points these are.
    """

    x: FloatArray
    y: FloatArray
    z: FloatArray
    kind: str
    used: str = ""
    sigma: FloatArray | None = None
    crs: Any = None
    unit: str | None = None
    is_down: bool = False
    left_out: Mapping[str, int] = field(default_factory=dict)
    las_rows: BoolArray | None = None

    def without(self, unwanted: BoolArray, reason: str) -> "Cloud":
        if not unwanted.any():
            return self
        x, y, z = (axis[~unwanted] for axis in (self.x, self.y, self.z))
        sigma = None if self.sigma is None else self.sigma[~unwanted]
        rows = None if self.las_rows is None else self.las_rows.copy()
        if rows is not None:
            rows[self.las_rows] = ~unwanted
        left_out = {**self.left_out, reason: int(unwanted.sum())}
        return replace(self, x=x, y=y, z=z, sigma=sigma, left_out=left_out, las_rows=rows)


def without_placeholders(cloud: Cloud, path: Path) -> Cloud:
    """Leave out the rows that stand for no measurement."""
    count = len(cloud.z)
    is_blank = ~np.isfinite(cloud.x + cloud.y + cloud.z + (0 if cloud.sigma is None else cloud.sigma))
    if is_blank.any():
        warn(f"{path}: {np.count_nonzero(is_blank)} of {count} rows lack a value, and were left out.")
    cloud = cloud.without(is_blank, "that lack a value")

    at_origin = (cloud.x == 0) & (cloud.y == 0) & (cloud.z == 0)
    if np.count_nonzero(at_origin) > 1 or (at_origin.any() and _is_far_from_origin(cloud, ~at_origin)):
        warn(f"{path}: {np.count_nonzero(at_origin)} points at 0, 0, 0 look like missed returns, and were left out.")
        cloud = cloud.without(at_origin, "missed returns at 0, 0, 0")
    cloud = cloud.without(np.isin(cloud.z, untagged_fill(cloud.z, path)), "with a fill value")

    if len(cloud.z) > 3 and all(
        np.isclose(each[-1], each[:-1].sum(), rtol=1e-5) for each in (cloud.x, cloud.y, cloud.z)
    ):
        cloud = cloud.without(np.arange(len(cloud.z)) == len(cloud.z) - 1, "row of sums")
    if not len(cloud.z):
        raise InputError(f"{path}: none of its {count} points has an x, a y and a z. Export it again.")
    return cloud


def on_a_map(cloud: Cloud) -> Cloud:
    """Take geocentric points to their UTM zone, with heights above the ellipsoid."""
    from pyproj import CRS

    geocentric, place = CRS(MapFrame.of(cloud.crs).crs), (np.median(axis) for axis in (cloud.x, cloud.y, cloud.z))
    zone = CRS(utm_zone(*transformer_between(geocentric, CRS("EPSG:4979")).transform(*place)[:2])).to_3d()
    x, y, z = transformer_between(geocentric, zone).transform(cloud.x, cloud.y, cloud.z)
    return replace(cloud, x=x, y=y, z=z, crs=zone.to_wkt(), unit="m", used=f"{cloud.used}, geocentric, moved to UTM")


def check_positions(cloud: Cloud, frame: MapFrame, path: Path) -> None:
    """Refuse x and y that cannot be what their CRS says."""
    x, y = np.abs(cloud.x).max(), np.abs(cloud.y).max()
    if frame.is_in_degrees and y > 90 and x <= 90 and y <= 360:
        raise InputError(
            f"{path}: its y reaches {y:g}, which is no latitude. If that comes first, swap with {option('columns')}."
        )
    if frame.is_in_degrees and (x > 400 or y > 100):
        raise InputError(
            f"{path}: its CRS is in degrees, but its positions reach {max(x, y):g}. Give the right {option('crs')}."
        )
    extent = max(np.ptp(cloud.x), np.ptp(cloud.y))
    could_be_degrees = max(x, y) <= 360 and min(x, y) <= 90 and 0 < 3 * extent < max(x, y)
    if not frame.is_in_degrees and could_be_degrees and np.ptp(cloud.z) > _STEEP * extent:
        if frame.is_on_map:
            raise InputError(
                f"{path}: x and y look like degrees, but its CRS is a map's. Give {option('crs', 'EPSG:4326')}."
            )
        if frame.crs is None:
            warn(
                f"{path}: x and y look like longitude and latitude, but count as lengths. If so, give "
                f"{option('crs', 'EPSG:4326')}."
            )


def _is_far_from_origin(cloud: Cloud, others: BoolArray) -> bool:
    """One point at the origin may be the corner of a true grid."""
    axes = [axis[others] for axis in (cloud.x, cloud.y, cloud.z)]
    return others.sum() > 3 and any(np.abs(axis).min() > np.ptp(axis) > 0 for axis in axes)
