"""Units of height, and vertical datums."""

import re
from collections.abc import Iterable
from typing import Any

METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "ft": 0.3048, "US ft": 1200 / 3937}
_SPELLINGS = {
    "m": ("metre", "meter", "metres", "meters"),
    "mm": ("millimetre", "millimeter"),
    "µm": ("um", "micron", "micrometre", "micrometer", "μm"),
    "ft": ("foot", "feet", "international foot"),
    "US ft": ("us survey foot", "ftus", "us-ft", "foot_us"),
}


def unit_named(names: Iterable[str | None]) -> str | None:
    """The symbol of the first of these that names a length."""
    for name in filter(None, names):
        for symbol in METRES:
            if name.strip().lower() in (symbol.lower(), *_SPELLINGS.get(symbol, ())):
                return symbol
    return None


def crs_unit(crs: Any) -> str | None:
    """The unit of a CRS's heights. One without a vertical part lends its own, and degrees imply metres."""
    if not crs:
        return None
    from rasterio.crs import CRS

    parsed = CRS.from_user_input(crs)
    if vertical := re.search(r'VERT_CS\[.*UNIT\["([^"]+)"', parsed.to_wkt()):
        return unit_named([vertical[1]])
    return "m" if parsed.is_geographic else unit_named([parsed.linear_units])


def vertical_datum(wkt: str | None) -> str | None:
    found = re.search(r'VERT_CS\["([^"]+)"', wkt or "")
    return found[1] if found else None


def conversion(source: str | None, target: str | None) -> float:
    """Return the factor from one unit of length to another, however they are spelt; 1 where either is unknown."""
    source, target = unit_named([source]), unit_named([target])
    return METRES[source] / METRES[target] if source and target else 1.0
