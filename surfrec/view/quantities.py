"""Lengths, areas and volumes in the units and the digits that people use: 7.40 ± 0.04 litres."""

import math
from typing import NamedTuple

from surfrec.geometry.units import metres_in

NO_UNIT = "model units"
_METRIC = ("km", "m", "cm", "mm", "µm", "nm")
_SIZES = {  # for a length, an area and a volume: each unit's size in powers of a metre, and from how many it is used
    1: {"nm": (1e-9, 0), "µm": (1e-6, 1), "mm": (1e-3, 0.1), "m": (1, 1), "km": (1e3, 10)},
    2: {"µm²": (1e-12, 0), "mm²": (1e-6, 0.1), "cm²": (1e-4, 10), "m²": (1, 0.1), "ha": (1e4, 1), "km²": (1e6, 10)},
    3: {"µm³": (1e-18, 0), "mm³": (1e-9, 0.001), "cm³": (1e-6, 1), "litres": (1e-3, 1), "m³": (1, 1), "km³": (1e9, 1)},
}
_LONGEST = 2000  # of the unit of a scale, for the largest value on it


class Unit(NamedTuple):
    """The `factor` from a stored number to this unit, which suits stored sizes from `least` up."""

    factor: float
    name: str
    least: float = 0.0


def units_for(unit: str | None, power: int = 1, unknown: str = NO_UNIT) -> list[Unit]:
    """Return the choices for a power of a unit, the smallest first. Feet and the like stay as they are."""
    if unit not in _METRIC:
        return [Unit(1.0, (unit or unknown) + ("", "²", "³")[power - 1])]
    size = (metres_in(unit) or 1.0) ** power
    sizes = _SIZES[power] | ({"m": (1, 0.1)} if (unit, power) == ("m", 1) else {})  # a site is measured in metres
    return [Unit(size / own, name, least * own / size) for name, (own, least) in sizes.items()]


def unit_for(size: float, unit: str | None, power: int = 1, unknown: str = NO_UNIT) -> Unit:
    return [each for each in units_for(unit, power, unknown) if each.least <= abs(size) or not each.least][-1]


def scale_unit(largest: float, unit: str | None, unknown: str = NO_UNIT) -> Unit:
    """Return the one unit for all of a result's colour bars and readings, whose values reach so far."""
    choices = [each for each in units_for(unit, 1, unknown) if each.name != "km" or unit == "km"]
    return next((each for each in choices if largest * each.factor < _LONGEST), choices[-1])


def amount_text(size: float, unit: str | None, power: int = 1, unknown: str = NO_UNIT, digits: int = 3) -> str:
    factor, name, _ = unit_for(size, unit, power, unknown)
    return f"{_rounded(factor * size, _decimals(factor * size, digits))} {name}"


def estimate_text(value: float, sigma: float, unit: str | None, power: int = 1, unknown: str = NO_UNIT) -> str:
    """Sigma has one digit, or two if the first is 1 or 2, and the value ends at the same place."""
    factor, name, _ = unit_for(max(abs(value), sigma), unit, power, unknown)
    value, sigma = factor * value, factor * sigma
    decimals = _decimals(sigma, 2 if f"{sigma:e}"[0] in "12" else 1) if sigma else _decimals(value, 3)
    return f"{_rounded(value, decimals)} ± {_rounded(sigma, decimals)} {name}"


def _decimals(size: float, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(abs(size))) if size else 0


def _rounded(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}".replace("-", "−")
