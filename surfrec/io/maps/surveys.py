"""Read the surveys of a changing surface, with their times in days."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import overload

import numpy as np

from surfrec._lazy import cached_property
from surfrec.cameras import Heights, Points
from surfrec.error_model import SourceError
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.map_frame import MapFrame
from surfrec.grid import Grid, frame_of, ground_size, in_frame
from surfrec.io.files import AnyPath, Select, as_paths, selected
from surfrec.io.maps.format_detection import Choices
from surfrec.io.maps.height_files import ErrorSpec, Noise, Reading, errors_of, read_height_file

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEAR, _TWO, _GAP = r"((?:19|20)\d\d)", r"(\d\d?)", r"[-_.]"
_CLOCK = r"(?:[T_ -]([01]\d|2[0-3])[-:h]?([0-5]\d)(?:[-:]?([0-5]\d))?)?"


@dataclass(frozen=True)
class Surveys:
    """Pairs of a camera and its time, in order. Each file is read when its turn comes, so few are held at once.

    With `are_dated`, the times are days since 1970.
    """

    paths: list[Path]
    times: list[float]
    are_dated: bool
    reading: Reading
    errors: Mapping[Path, SourceError | None] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.paths)

    @overload
    def __getitem__(self, index: int) -> tuple[Heights | Points, float]: ...

    @overload
    def __getitem__(self, index: slice) -> "Surveys": ...

    def __getitem__(self, index: int | slice) -> "tuple[Heights | Points, float] | Surveys":
        reading = replace(self.reading, unit=self.unit)
        if isinstance(index, slice):
            return Surveys(self.paths[index], self.times[index], self.are_dated, reading, self.errors)
        path = self.paths[index]
        return read_height_file(path, replace(reading, error=self.errors.get(path))), self.times[index]

    def __iter__(self) -> Iterator[tuple[Heights | Points, float]]:
        return (self[index] for index in range(len(self)))

    @cached_property
    def unit(self) -> str | None:
        return self.reading.unit or read_height_file(self.paths[0], self.reading).unit

    @cached_property
    def grid(self) -> Grid:
        """The finest survey's grid, or the latest of those that are as fine, enlarged to hold them all."""
        grids, outlines = zip(*((camera.grid, (camera.crs, *camera.outline())) for camera, _ in self), strict=True)
        grid = min(reversed(grids), key=lambda each: round(ground_size(each) / ground_size(grids[-1]), 1))
        for outline in outlines:
            grid = grid.holding(*grid.from_crs(*outline))
        frames = [frame_of(each) for each in grids]
        positions = [each for each in (frame_of(grid), *frames) if grid.same_crs(each.crs)]
        return in_frame(grid, MapFrame.joint(positions, frames, self.unit or grid.unit))


def read_surveys(
    paths: AnyPath | Sequence[AnyPath],
    *,
    times: float | str | Sequence[float | str] | None = None,
    noise: Noise = None,
    unit: str | None = None,
    select: Select | None = None,
    coregister: bool = False,
    align: bool = False,
    error: ErrorSpec | Sequence[ErrorSpec] = None,
    crs: str | None = None,
    columns: Sequence[str | int] = (),
    band: str | int | None = None,
    positive: str | None = None,
) -> Surveys:
    """Read surveys for `surfrec.Tracker`, as `surfrec track` does.

    Parameters
    ----------
    paths : path or sequence of paths
        Rasters, points or result folders. A result counts where it was measured, with its own errors.
    times : sequence, optional
        A number or an ISO date for each. By default the dates are in the names. Dates become days.
    noise, unit
        As for `read_heights`.
    select : callable, optional
        Takes the list of paths, and returns those to use.
    coregister, align : bool
        Two names for one option: leave each survey's error unknown, so that a tracker co-registers it.
    error, crs, columns, band, positive : optional
        As for `read_heights`.

    Returns
    -------
    Surveys
        A sequence of (camera, time) in time order, with a `grid` that holds them all.

    Examples
    --------
    >>> import surfrec
    >>> surveys = read_surveys(["examples/2024-03-15.tif", "examples/2024-06-15.tif"], noise=0.05)
    >>> tracker = surfrec.Tracker(surveys.grid)
    >>> epochs = [tracker.update(camera, time) for camera, time in surveys]
    >>> epochs[1].time - epochs[0].time
    92.0
    """
    paths = as_paths(paths)
    if times is None:
        moments, are_dated = [time_in_name(path) for path in paths], True
    else:
        moments, are_dated = parse_times(",".join(map(str, np.atleast_1d(times))))
    if len(moments) != len(paths):
        raise InputError(f"{option('times')} has {len(moments)} times for {len(paths)} surveys. Give one for each.")
    if moments != sorted(moments):
        warn("the surveys were not in time order, and were sorted.")
    chosen = set(selected(paths, select))
    ordered = sorted((time, path) for time, path in zip(moments, paths, strict=True) if path in chosen)
    choices = Choices.of(crs=crs, columns=columns, band=band, positive=positive)
    reading, errors = (
        Reading(noise, unit=unit, choices=choices),
        errors_of(paths, error, (coregister or align) and "all", None),
    )
    return Surveys([path for _, path in ordered], [time for time, _ in ordered], are_dated, reading, errors)


def time_in_name(path: Path) -> float:
    """A name must hold one date, in one possible reading."""
    found = set()
    for pattern in (rf"{_YEAR}(\d\d)(\d\d){_CLOCK}", rf"{_YEAR}{_GAP}{_TWO}{_GAP}{_TWO}{_CLOCK}"):
        found |= {_days(*parts) for parts in re.findall(rf"(?<!\d){pattern}(?!\d)", path.name, re.ASCII)}
    for pattern in (rf"(\d\d)(\d\d){_YEAR}", rf"{_TWO}{_GAP}{_TWO}{_GAP}{_YEAR}"):
        for first, second, year in re.findall(rf"(?<!\d){pattern}(?!\d)", path.name, re.ASCII):
            found |= {_days(year, first, second), _days(year, second, first)}
    dates = sorted(each for each in found if each is not None)
    if len(dates) == 1:
        return dates[0]
    cause = f"could be {' or '.join(map(date_text, dates))}" if dates else "is missing"
    raise InputError(f"{path}: the date in its name {cause}. Name it as 2024-05-31, or give {option('times')}.")


def parse_times(text: str) -> tuple[list[float], bool]:
    """ISO dates or plain numbers between commas, and whether they are dates."""
    parts = [part.strip() for part in text.split(",")]
    dated = any(re.fullmatch(r"\d{4}-\d\d-\d\d.*|(19|20)\d{6}", part) for part in parts)
    try:
        moments = [datetime.fromisoformat(part) for part in parts if dated]
        times = [(each.replace(tzinfo=each.tzinfo or UTC) - _EPOCH) / timedelta(1) for each in moments] or list(
            map(float, parts)
        )
        if not all(abs(time) < 1e30 for time in times):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{option('times')} takes dates such as 2024-05-31, or numbers, between commas; not {text!r}."
        ) from None
    return times, dated


def date_text(days: float) -> str:
    return (_EPOCH + timedelta(seconds=round(days * 86400))).strftime("%Y-%m-%dT%H%M%S").removesuffix("T000000")


def _days(*parts: str) -> float | None:
    year, month, day, hour, minute, second = (int(part or 0) for part in (*parts, "", "", "")[:6])
    try:
        return (datetime(year, month, day, hour, minute, second, tzinfo=UTC) - _EPOCH) / timedelta(1)
    except ValueError:
        return None
