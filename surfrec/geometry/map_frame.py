"""The meaning of x, y and height: a CRS, a vertical datum and a unit, and conversions between two such frames."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.crs import WGS84, as_wkt, parts_of, transformed, transformer_between, utm_zone
from surfrec.geometry.units import conversion, metres_in, unit_sized
from surfrec.geometry.vertical_datum import (
    above_ellipsoid_in_wkt1,
    combined,
    datum_of,
    datum_shift,
    same_datum,
    unit_of,
    unknown,
    with_axis,
)

if TYPE_CHECKING:
    import pyproj

_TRUE_TO_SCALE = 0.003  # UTM and national grids stay within this, and their users take a metre for a metre
_EARTH = 6_378_137  # metres
_UTM_LATITUDES = 84  # degrees
_SAME_FOOT = 1e-5  # a header's "ft" does not say which foot, and the two differ by less than this


@dataclass(frozen=True)
class MapFrame:
    """A CRS and the unit of heights, with all that follows from them. Make one with `of`.

    What is not known is None, and agrees with anything. A *local* CRS has only a unit.
    """

    crs: str | None = None
    unit: str | None = None

    @staticmethod
    def of(crs: Any, unit: str | None = None) -> "MapFrame":
        return _shared_frame(as_wkt(crs), unit)

    @staticmethod
    def of_file(crs: Any, unit: str | None = None) -> "MapFrame":
        """Heights that name no unit have that of the vertical CRS, or else of the map. Degrees imply metres."""
        frame = MapFrame.of(crs)
        implied = unit_of(frame.vertical_part) if frame.vertical_part else frame.ground_unit
        return frame.with_unit(unit or implied)

    @staticmethod
    def joint(positions: Iterable["MapFrame"], heights: Iterable["MapFrame"], unit: str | None) -> "MapFrame":
        """Take the first CRS that lies on a map, or else the first local one, with the first vertical datum."""
        placed = min((each for each in positions if each.crs), key=lambda each: not each.is_on_map, default=None)
        if placed is None:
            return MapFrame.of(None, unit)
        part = next((each.vertical_part for each in heights if each.vertical_part), None)
        if part is None or part == placed.vertical_part or not placed.is_on_map:
            return placed.with_unit(unit)
        return MapFrame.of(combined(placed.horizontal_part, part)).with_unit(unit)

    # Positions

    @cached_property
    def is_on_map(self) -> bool:
        return self.crs is not None and (self.horizontal_part.is_projected or self.horizontal_part.is_geographic)

    @cached_property
    def is_in_degrees(self) -> bool:
        return self.crs is not None and self.horizontal_part.is_geographic

    @property
    def is_geocentric(self) -> bool:
        return self.crs is not None and self.horizontal_part.is_geocentric

    @cached_property
    def ground_unit(self) -> str | None:
        """The unit of distances on the ground: that of x and y, or metres if those are angles."""
        if self.crs is None:
            return None
        return "m" if self.is_in_degrees else unit_sized(self.step)

    def has_positions_of(self, other: "MapFrame") -> bool:
        """Tell whether x and y mean the same in both."""
        if self.crs == other.crs or not (self.crs and other.crs):
            return True
        if self.is_on_map and other.is_on_map:
            return _are_equivalent(self.horizontal_part, other.horizontal_part)
        return self.is_in_degrees == other.is_in_degrees and math.isclose(self.step, other.step, rel_tol=_SAME_FOOT)

    def positions_in(self, target: "MapFrame", x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        if self.has_positions_of(target):
            return x, y
        if self.is_on_map and target.is_on_map:
            return transformed(self.crs, target.crs, x, y)
        if self.is_in_degrees or target.is_in_degrees:
            raise InputError(
                f"positions in degrees cannot join ones that are lengths on no map. Give those a {option('crs')}."
            )
        return x * (self.step / target.step), y * (self.step / target.step)

    def ground_steps(self, x: ArrayLike, y: ArrayLike) -> FloatArray:
        """Return (3, ...): the ground length of one unit along x and along y, and the area that they span.

        Where a projection is nearly true to scale, they are exactly 1.
        """
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        if not self.is_on_map or (geodetic := self.horizontal_part.geodetic_crs) is None:
            return np.ones((3, *x.shape))
        ellipsoid, radians = geodetic.get_geod(), geodetic.axis_info[0].unit_conversion_factor
        assert ellipsoid is not None
        half = 1e-6 / self.step * (1 if self.is_in_degrees else ellipsoid.a)  # a few metres on the Earth
        places = np.add.outer([-half, half, 0, 0], x), np.add.outer([0, 0, -half, half], y)
        angles = np.multiply(transformer_between(self.horizontal_part, geodetic).transform(*places), radians)
        ends = _in_space(ellipsoid, *np.where(np.isfinite(angles), angles, np.nan))
        sides = (ends[1::2] - ends[::2]) / (2 * half) / (1 if self.is_in_degrees else self.step)
        lengths = np.linalg.norm(sides, axis=-1)
        steps = np.array([*lengths, np.linalg.norm(np.cross(*sides), axis=-1)])
        if self.is_in_degrees:
            return steps
        return np.where(np.isfinite(steps[2]) & (np.abs(lengths - 1) > _TRUE_TO_SCALE).any(axis=0), steps, 1.0)

    @property
    def geographic(self) -> str | None:
        """The CRS of a bare longitude and latitude here: WGS 84, or that of the same planet."""
        geodetic = self.horizontal_part.geodetic_crs if self.is_on_map else None
        if geodetic is None or geodetic.ellipsoid is None:
            return None
        return WGS84 if math.isclose(geodetic.ellipsoid.semi_major_metre, _EARTH, rel_tol=0.01) else geodetic.to_wkt()

    def around(self, x: float, y: float) -> "MapFrame":
        """Return a frame of metres east and north of a place, which is true to scale there."""
        from pyproj.crs import ProjectedCRS
        from pyproj.crs.coordinate_operation import AzimuthalEquidistantConversion

        geodetic = self.horizontal_part.geodetic_crs
        assert geodetic is not None
        degrees = math.degrees(geodetic.axis_info[0].unit_conversion_factor)
        east, north = np.multiply(transformer_between(self.horizontal_part, geodetic).transform(x, y), degrees)
        return MapFrame.of(ProjectedCRS(AzimuthalEquidistantConversion(north, east), geodetic_crs=geodetic).to_wkt())

    def in_true_lengths(self, points: FloatArray, name: str) -> "tuple[FloatArray, MapFrame]":
        """Return (count, 3) points in a frame whose x, y and z are true metres, as geometry needs, and that frame.

        It is this map if that will do, and else their UTM zone. Heights keep their datum. A local frame stays.
        """
        x, y, z = points.T
        if self.is_geocentric:
            *degrees, z = transformer_between(
                self.horizontal_part, MapFrame.of(WGS84).horizontal_part.to_3d()
            ).transform(x, y, z)
            return MapFrame.of(WGS84).above_ellipsoid().in_true_lengths(np.column_stack([*degrees, z]), name)
        if not self.is_on_map:
            return points, self
        place, (longitude, latitude) = self, transformed(self.crs, self.geographic, x, y)
        if not (np.abs(latitude) <= 90).all():
            raise InputError(f"its coordinates lie outside {self.place}. Check the CRS, and that x comes before y.")
        if self.is_in_degrees or self.ground_unit != "m" or (self.ground_steps(x, y) != 1).any():
            is_earth = self.geographic == WGS84 and np.abs(latitude).max() < _UTM_LATITUDES
            place = MapFrame.of(utm_zone(longitude, latitude)) if is_earth else self.around(x[0], y[0])
        target = MapFrame.joint([place.upward()], [self.upward()], "m")
        return np.column_stack([*self.positions_in(target, x, y), self.heights_in(target, x, y, z, name)]), target

    # Heights

    @cached_property
    def datum(self) -> str | None:
        """What heights count from."""
        return datum_of(self.vertical_part) if self.vertical_part else None

    @cached_property
    def is_down(self) -> bool:
        """Whether values are depths, which grow downward."""
        return self.vertical_part is not None and self.vertical_part.axis_info[-1].direction == "down"

    def with_unit(self, unit: str | None) -> "MapFrame":
        """Return the frame with another unit of heights, of which the CRS then says the same."""
        size = metres_in(unit)
        if self.vertical_part is None or size is None or unit_of(self.vertical_part) == unit_sized(size):
            return MapFrame.of(self.crs, unit)
        return MapFrame.of(combined(self.horizontal_part, with_axis(self.vertical_part, size=size)), unit)

    def above_ellipsoid(self, unit: str = "m") -> "MapFrame":
        """Return the same map with heights that count from its ellipsoid."""
        return MapFrame.of(self.horizontal_part.to_3d().to_wkt()).with_unit(unit)

    def stating_unit(self) -> str | None:
        """Return the CRS for a file that has no other place for the heights' unit, and needs the WKT of 2001."""
        size = metres_in(self.unit)
        if self.vertical_part and not self.vertical_part.is_vertical:
            return above_ellipsoid_in_wkt1(self.horizontal_part, self.vertical_part)
        if self.crs is None or self.vertical_part or size is None or unit_sized(size) == self.ground_unit:
            return self.crs
        return as_wkt(combined(self.horizontal_part, with_axis(unknown(), size=size)))

    def upward(self) -> "MapFrame":
        """Return the frame of these values once depths have been negated."""
        if self.vertical_part is None or not self.is_down:
            return self
        return MapFrame.of(combined(self.horizontal_part, with_axis(self.vertical_part, up=True)), self.unit)

    def heights_in(
        self, target: "MapFrame", x: ArrayLike, y: ArrayLike, z: FloatArray, name: str, *, keep_unit: bool = False
    ) -> FloatArray:
        """Return the heights at some positions in the target's direction and unit, and from its datum.

        What cannot be converted gets a warning.
        """
        if self.unit and target.unit and self.unit != target.unit and not all(map(metres_in, (self.unit, target.unit))):
            warn(f"{name}: its unit, {self.unit!r}, cannot be converted to {target.unit!r}, and is taken for that.")
        upward = -z if self.is_down else z
        if self.differs_in_datum(target):
            upward = upward + self._datum_shift(target, x, y, name) / (metres_in(self.unit) or 1)
        factor = (-1 if target.is_down else 1) * (1 if keep_unit else conversion(self.unit, target.unit))
        return upward if factor == 1 else upward * factor

    def differs_in_datum(self, other: "MapFrame") -> bool:
        return bool(
            self.vertical_part and other.vertical_part and not same_datum(self.vertical_part, other.vertical_part)
        )

    @property
    def place(self) -> str:
        """What x and y are, in words."""
        if self.crs is None:
            return "no CRS"
        return self.horizontal_part.name if self.is_on_map or self.is_geocentric else f"x and y in {self.ground_unit}"

    def describe(self) -> str:
        heights = f", heights in {self.unit}" if self.unit else ""
        return self.place + heights + (f" above {self.datum}" if self.datum else "")

    def _datum_shift(self, target: "MapFrame", x: ArrayLike, y: ArrayLike, name: str) -> FloatArray | float:
        assert self.vertical_part is not None
        assert target.vertical_part is not None
        ends = (self.horizontal_part, self.vertical_part), (target.horizontal_part, target.vertical_part)
        if (shift := datum_shift(*ends, x, y)) is None:
            warn(
                f"{name}: its vertical datum is {self.datum}, not {target.datum}, and no model of their difference is "
                f"installed. It stays in the result, unless {option('estimate_offset', flag='--offsets')}, "
                f"{option('coregister', flag='--align')} or {option('stable')} estimates it."
            )
        return 0.0 if shift is None else shift

    @property
    def horizontal_part(self) -> "pyproj.CRS":
        return parts_of(self.crs)[0]

    @property
    def vertical_part(self) -> "pyproj.CRS | None":
        return parts_of(self.crs)[1] if self.crs else None

    @cached_property
    def step(self) -> float:
        """The metres or the radians in one unit of x."""
        return self.horizontal_part.axis_info[0].unit_conversion_factor


def _in_space(ellipsoid: "pyproj.Geod", longitude: FloatArray, latitude: FloatArray) -> FloatArray:
    """Return (..., 3) in metres from the centre, where distances hold at the poles too."""
    radius = ellipsoid.a / np.sqrt(1 - ellipsoid.es * np.sin(latitude) ** 2)
    from_axis, height = radius * np.cos(latitude), radius * (1 - ellipsoid.es) * np.sin(latitude)
    return np.stack([from_axis * np.cos(longitude), from_axis * np.sin(longitude), height], axis=-1)


@cache
def _shared_frame(wkt: str | None, unit: str | None) -> MapFrame:
    return MapFrame(wkt, unit)


@cache
def _are_equivalent(first: "pyproj.CRS", second: "pyproj.CRS") -> bool:
    """Programs name one CRS in many ways. Then PROJ has nothing to do between them."""
    from pyproj.exceptions import ProjError

    first_plain, second_plain = (each.source_crs if each.is_bound else each for each in (first, second))
    if first_plain is not None and first_plain.equals(second_plain, ignore_axis_order=True):
        return True
    try:
        return transformer_between(first, second).definition.startswith("proj=noop")
    except ProjError:
        return False
