"""Recognise fill values that a file does not declare."""

from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.exceptions import warn

_USUAL = (999, 9999, 10000, 32767, 32768, 65535, 99999, 999999, 9999999, 2**31 - 1, 2**31)
HUGE = 1e19  # such as the largest single-precision number; never a height


def untagged_fill(values: FloatArray, path: Path) -> list[float]:
    """Extreme values that are round or repeated, and stand far from all the others."""
    values, found = values[np.isfinite(values)], []
    while values.size and (fill := _outermost_fill(values)) is not None:
        warn(f"{path}: {fill:g} looks like a fill value, and was read as no data.")
        values = values[values != fill]
        found.append(fill)
    return found


def _outermost_fill(values: FloatArray) -> float | None:
    for end in (float(values.min()), float(values.max())):
        usual = abs(end) > HUGE or round(abs(end)) in _USUAL or int(abs(end)) in _USUAL
        if not (usual or end == 0):
            continue
        rest = values[values != end]
        if abs(end) > HUGE or (not rest.size and end <= -9999):
            return end
        if not rest.size:
            return None
        low, high = np.quantile(rest[:: max(rest.size // 10**5, 1)], [0.01, 0.99])
        gap, share = np.abs(rest - end).min(), 1 - rest.size / values.size
        if usual and gap > (0.05 if share > 0.01 else 1) * (high - low) and (high > low or end < 0):
            return end
        if share > 0.01 and gap > 3 * (high - low) > 0:
            return end
    return None
