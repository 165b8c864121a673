"""Units of length. The usual ones go by their symbols, and the rest by the names in PROJ's database."""

import math
import re
from collections.abc import Iterable
from functools import cache

METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "ft": 0.3048, "US ft": 1200 / 3937}
_SPELLINGS = {  # as `_words` leaves them
    "km": ("kilometre",),
    "m": ("metre",),
    "cm": ("centimetre",),
    "mm": ("millimetre",),
    "µm": ("um", "micron", "micrometre"),
    "nm": ("nanometre",),
    "ft": ("foot", "foot international", "foot intl", "ift"),
    "US ft": ("foot survey us", "foot survey", "foot us", "ft survey us", "ftus", "usft", "sft"),
}
_QUALIFIER = re.compile(r"\s*[(\[,]|\s+(above|below|asl|amsl|relative)\b")  # as in "metres above sea level"


def unit_named(names: Iterable[str | None]) -> str | None:
    """Return the usual spelling of the first of these that names a length."""
    for name in filter(None, names):
        for words in (_words(name), _words(_QUALIFIER.split(name.casefold())[0])):
            for symbol, spellings in _SPELLINGS.items():
                if words == _words(symbol) or words in spellings:
                    return symbol
            if words not in ("", "px") and words in _rare_units():
                return _rare_units()[words][0]
    return None


def unit_sized(metres: float) -> str | None:
    """Return the unit that is this many metres long. Files spell a unit in any way, but agree on its size."""
    usual = (name for name, size in METRES.items() if math.isclose(size, metres, rel_tol=1e-7))
    return next(usual, None) or next(
        (name for name, size in _rare_units().values() if math.isclose(size, metres, rel_tol=1e-7)), None
    )


def metres_in(unit: str | None) -> float | None:
    """Return the size of a unit, or None if it is no length."""
    name = unit_named([unit])
    return None if name is None else METRES.get(name) or _rare_units()[_words(name)][1]


def conversion(source: str | None, target: str | None) -> float:
    """Return the factor from one unit of length to another, however they are spelt; 1 where either is unknown."""
    if source == target or not (source and target):
        return 1.0
    first, second = metres_in(source), metres_in(target)
    return first / second if first and second else 1.0


def _words(name: str) -> str:
    """Return a name's words in the singular and in order, so that "US survey feet" meets "Foot_US_Survey"."""
    plain = name.casefold().replace("meter", "metre").replace("feet", "foot").replace("inches", "inch")
    words = re.findall(r"[^\W_]+", plain.replace("u.s.", "us "))
    return " ".join(sorted(word.removesuffix("s") if len(word) > 4 else word for word in words))


@cache
def _rare_units() -> dict[str, tuple[str, float]]:
    """Return each one's name and size, by its words and by its abbreviation."""
    from pyproj.database import get_units_map

    units = {"angstrom": ("angstrom", 1e-10), "å": ("angstrom", 1e-10), "microinch": ("microinch", 2.54e-8)}
    for unit in get_units_map(category="linear").values():
        units[_words(unit.name)] = unit.name, unit.conv_factor
        if unit.proj_short_name in ("in", "yd", "dm", "fath"):  # the others are too easily something else
            units[unit.proj_short_name] = unit.name, unit.conv_factor
    return units
