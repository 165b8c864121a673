"""The vertical part of a CRS: a vertical CRS, or a three-dimensional one whose heights are above its ellipsoid."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec.geometry.crs import as_wkt, transformer_between
from surfrec.geometry.units import unit_sized

if TYPE_CHECKING:
    from pyproj import CRS

_NO_NAME = re.compile(r"unknown|unspecified|unnamed|vertical|height|none|user", re.I)


def unknown() -> "CRS":
    from pyproj import CRS

    return CRS('VERT_CS["unknown",VERT_DATUM["unknown",2005],UNIT["metre",1],AXIS["Up",UP]]')


def unit_of(part: "CRS") -> str | None:
    return unit_sized(part.axis_info[-1].unit_conversion_factor)


def datum_of(part: "CRS") -> str | None:
    if not part.is_vertical:
        return "the ellipsoid"
    names = (_datum(part).get("name", ""), _short_name(part))  # a GeoTIFF keeps only the second, unless it has a code
    return next((name for name in names if name and not _NO_NAME.match(name)), None)


def same_datum(first: "CRS", second: "CRS") -> bool:
    """A datum that is not known agrees with any. So do ellipsoids, which differ by less than heights' errors."""
    names = [datum_of(each) for each in (first, second)]
    if None in names or names[0] == names[1]:
        return True
    return first.is_vertical and second.is_vertical and _known_as(first) & _known_as(second) != set()


def with_axis(part: "CRS", *, size: float | None = None, up: bool = False) -> "CRS":
    """Return the part in a unit of this many metres, or pointing up."""
    from pyproj import CRS

    if size in (None, part.axis_info[-1].unit_conversion_factor) and not (up and part.axis_info[-1].direction != "up"):
        return part
    data = _unbound(part).to_json_dict()
    data.pop("id", None)
    axis = data["coordinate_system"]["axis"][-1]
    if size is not None:
        axis["unit"] = (
            "metre" if size == 1 else {"type": "LinearUnit", "name": unit_sized(size), "conversion_factor": size}
        )
    if up:
        axis |= {"name": "Gravity-related height", "abbreviation": "H", "direction": "up"}
    if part.is_vertical:
        data["name"] = f"{_short_name(part)} {'height' if axis['direction'] == 'up' else 'depth'}"
    changed = CRS.from_json_dict(data)
    return CRS.from_epsg(code) if (code := changed.to_epsg(min_confidence=70)) else changed


def combined(horizontal: "CRS", part: "CRS") -> str:
    """Return the WKT of both."""
    from pyproj.crs import CompoundCRS

    if part.is_vertical:
        return CompoundCRS(f"{horizontal.name} + {part.name}", [horizontal, part]).to_wkt()
    return with_axis(horizontal.to_3d(), size=part.axis_info[-1].unit_conversion_factor).to_wkt()


def above_ellipsoid_in_wkt1(horizontal: "CRS", part: "CRS") -> str:
    """That syntax has no three-dimensional CRS. Its type 2002 of a vertical datum means the ellipsoid."""
    axis = part.axis_info[-1]
    unit, datum = f'UNIT["{axis.unit_name}",{axis.unit_conversion_factor!r}]', 'VERT_DATUM["Ellipsoid",2002]'
    heights = f'VERT_CS["Ellipsoid ({axis.unit_name})",{datum},{unit},AXIS["Ellipsoidal height",UP]]'
    return f'COMPD_CS["{horizontal.name} + Ellipsoid ({axis.unit_name})",{as_wkt(horizontal.to_wkt())},{heights}]'


def datum_shift(source: "tuple[CRS, CRS]", target: "tuple[CRS, CRS]", x: ArrayLike, y: ArrayLike) -> FloatArray | None:
    """Return the metres to add to the source's heights, or None if PROJ lacks a model for any of these places."""
    from pyproj import CRS
    from pyproj.exceptions import ProjError

    ends = (CRS(combined(horizontal, with_axis(part, size=1, up=True))) for horizontal, part in (source, target))
    x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    try:
        shift = np.asarray(transformer_between(*ends, exact=True).transform(x, y, np.zeros(x.shape))[2])
    except ProjError:
        return None
    return shift if np.isfinite(shift[np.isfinite(x)]).all() else None


def _unbound(part: "CRS") -> "CRS":
    return part.source_crs if part.is_bound and part.source_crs else part


def _datum(part: "CRS") -> dict[str, Any]:
    data = _unbound(part).to_json_dict()
    return data.get("datum") or data.get("datum_ensemble") or {}


def _short_name(part: "CRS") -> str:
    return re.split(r"[ _](?:height|depth|- |\()", part.name)[0]


def _known_as(part: "CRS") -> set[str]:
    """Files often give a datum the short name of its CRS, such as NAVD88."""
    names = (_datum(part).get("name", ""), _short_name(part))
    return {"".join(filter(str.isalnum, name.casefold())) for name in names} - {"", "unknown", "unnamed"}
