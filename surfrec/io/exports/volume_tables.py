"""Volumes as records for JSON, and as a table for a spreadsheet."""

import csv
import math
from typing import Any

from surfrec.io.files import AnyPath, as_path
from surfrec.io.results.folder import replacing_file
from surfrec.volume_table import Volumes, VolumeTable

_QUANTITIES = ("net_volume", "volume_above", "volume_below")
_FORMULA_STARTS = tuple("=+-@\t\r")


def interval_record(mean: float, sigma: float, least: float = -math.inf) -> dict[str, float | None]:
    """Its 95% interval ends at the `least` that the quantity can be."""
    values = {"value": mean, "sigma": sigma, "low": max(mean - 1.96 * sigma, least), "high": mean + 1.96 * sigma}
    return {name: None if math.isnan(value) else float(value) for name, value in values.items()}


def volume_record(found: Volumes) -> dict[str, Any]:
    record = {
        "volume_above": interval_record(*found.above, least=0),
        "volume_below": interval_record(*found.below, least=0),
        "net_volume": interval_record(*found.net),
    }
    return record | ({"area": None, "problem": found.problem} if found.problem else {"area": found.area})


def write_volumes(path: AnyPath, table: VolumeTable, *, unit: str | None = None) -> None:
    """Write a row for each region as CSV, as `surfrec measure --csv` does.

    Parameters
    ----------
    path : path
        The file. A name that a spreadsheet would run as a formula gets an apostrophe before it.
    table : VolumeTable
        From `measure.volumes`.
    unit : str, optional
        The surface's unit, for the column of that name.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from surfrec import cameras, measure, reconstruct
    >>> slab = reconstruct(cameras.Heights([[1, 2], [3, 4]], noise=0.1))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_volumes(path := pathlib.Path(folder, "volumes.csv"), measure.volumes(slab, {"all": slab.grid.inside}))
    ...     print(path.read_text().split()[1][:6])
    all,4,
    """
    parts = ("", "_sigma", "_low", "_high")
    with (
        replacing_file(as_path(path)) as draft,
        draft.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(["name", "area", *(name + part for name in _QUANTITIES for part in parts), "unit", "problem"])
        for name, found in table.regions.items():
            record = volume_record(found)
            numbers = [record["area"], *(value for quantity in _QUANTITIES for value in record[quantity].values())]
            texts = ("" if number is None else f"{number:.10g}" for number in numbers)
            writer.writerow([_as_text(name), *texts, _as_text(unit or ""), _as_text(found.problem or "")])


def _as_text(text: str) -> str:
    return "'" * str(text).startswith(_FORMULA_STARTS) + str(text)
