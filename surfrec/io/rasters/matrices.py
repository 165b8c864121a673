"""Heights as a bare matrix: text, or a NumPy array."""

import re
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray, map_npy
from surfrec.exceptions import InputError
from surfrec.geometry.crs import local_crs
from surfrec.geometry.units import conversion, unit_named
from surfrec.grid import Grid
from surfrec.io.files import require_file
from surfrec.io.tables import Table, read_table
from surfrec.io.text import to_number

_JUDGED_ROWS = 200
_ATTRIBUTES, _FEW_COLUMNS = 7, 12  # a list of points often has the first number of columns, and sometimes the second
_UNLIKE = 4  # the factor by which the spreads of neighbouring columns differ, if they are different things


def is_matrix(values: FloatArray) -> bool:
    """Neighbouring columns of a matrix of heights are alike. The x, y, z and attributes of points are not."""
    values = np.asarray(values[:_JUDGED_ROWS], float)
    values = values[:, np.isfinite(values).any(axis=0)]
    if values.shape[1] < 3:
        return True
    values = np.where(np.isfinite(values), values, np.nanmedian(values, axis=0))
    steps, spreads = np.median(np.abs(np.diff(values, axis=1)), axis=0), values.std(axis=0)
    is_smooth = steps.max() <= 0.25 * values.std()
    if values.shape[1] <= _ATTRIBUTES:
        return bool(is_smooth)
    floor = 0.01 * np.median(spreads) + 1e-300
    is_alike = np.abs(np.diff(np.log(spreads + floor))) < np.log(_UNLIKE)
    has_alike_start = steps[:2].max() <= _UNLIKE**2 * np.quantile(steps, 0.75)
    if values.shape[1] <= _FEW_COLUMNS:
        return bool(is_smooth or (is_alike.all() and steps.max() <= _UNLIKE * steps.min()))
    return bool(has_alike_start and (is_smooth or is_alike.mean() > 0.8))


def holds_matrix(table: Table) -> bool:
    columns = list(range(len(table.numeric)))
    has_named_axes = table.names is not None and (len(columns) <= _FEW_COLUMNS or table.find("x", "z", "easting"))
    if len(columns) < 4 or has_named_axes:
        return False
    try:
        values = table.numbers(columns, _JUDGED_ROWS)
    except InputError:  # a column of words
        return False
    return _axes(table, values) is not None or is_matrix(values)


def read_text_matrix(path: Path) -> tuple[FloatArray, Grid]:
    """The first row is the north, unless a first row and column give x and y. Comments may give the size."""
    table = read_table(path, 3)
    values = table.numbers(list(range(len(table.numeric))))
    values = values[:, :-1] if np.isnan(values[:, -1]).all() else values  # after a separator at each line's end
    titles = "\n".join(table.titles)
    unit = unit_named(table.stated_units())
    if (axes := _axes(table, values)) is not None:
        (x, y), values = axes, values[-len(axes[1]) :, 1:]
        cell = np.ptp(x) / (len(x) - 1), np.ptp(y) / (len(y) - 1)
        origin = x.min() - cell[0] / 2, y.max() + cell[1] / 2
        values = values[:: 1 if y[0] > y[-1] else -1, :: 1 if x[0] < x[-1] else -1]
        return values, Grid(values.shape, cell, origin=origin, unit=unit)
    width, height = (
        re.search(rf"(?im)^\W*{side}\s*[:=]\s*([\d.,e+-]+)\s*(\S+)", titles) for side in ("width", "height")
    )
    if not (width and height and unit_named([width[2]])):
        return values, Grid(values.shape, unit=unit)
    sides = to_number(width[1]) or 0, (to_number(height[1]) or 0) * conversion(height[2], width[2])
    cell = sides[0] / values.shape[1], sides[1] / values.shape[0]
    return values, Grid(values.shape, cell, crs=local_crs(unit_named([width[2]])), unit=unit)


def read_array(path: Path) -> np.ndarray:
    """Map a `.npy` file, so that a header that claims too much takes no memory."""
    try:
        array = map_npy(require_file(path))
    except InputError:
        raise
    except (ValueError, OSError, EOFError, OverflowError) as error:
        raise InputError(f"{path}: it cannot be read as a NumPy array of numbers ({error}). Save it again.") from None
    if getattr(array, "ndim", 0) not in (2, 3) or not array.size or array.dtype.kind not in "biuf":
        raise InputError(f"{path}: it must hold one array of numbers, with rows and columns.")
    return array


def _axes(table: Table, values: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    """Return x and y, if they stand along the top and down the left, with no number in the corner."""
    if np.isnan(values[0, 0]):
        x, y = values[0, 1:], values[1:, 0]
    else:
        fields = table.fields_of(table.titles[-1]) if table.titles else []
        x, y = np.array([to_number(field) for field in fields[1 - values.shape[1] :]], float), values[:, 0]
    are_even = all(len(each) > 2 and np.ptp(np.diff(each)) < 0.05 * abs(each[1] - each[0]) for each in (x, y))
    return (x, y) if are_even and len(x) == values.shape[1] - 1 else None
