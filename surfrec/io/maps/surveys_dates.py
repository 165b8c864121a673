"""The times of surveys, in days."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from surfrec.exceptions import InputError

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEAR, _TWO, _GAP = r"((?:19|20)\d\d)", r"(\d\d?)", r"[-_.]"
_CLOCK = r"(?:[T_ -]([01]\d|2[0-3])[-:h]?([0-5]\d)(?:[-:]?([0-5]\d))?)?"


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
    raise InputError(f"{path}: the date in its name {cause}. Name it as 2024-05-31, or give --times.")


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
        raise InputError(f"--times takes dates such as 2024-05-31, or numbers, between commas; not {text!r}.") from None
    return times, dated


def date_text(days: float) -> str:
    return (_EPOCH + timedelta(seconds=round(days * 86400))).strftime("%Y-%m-%dT%H%M%S").removesuffix("T000000")


def _days(*parts: str) -> float | None:
    year, month, day, hour, minute, second = (int(part or 0) for part in (*parts, "", "", "")[:6])
    try:
        return (datetime(year, month, day, hour, minute, second, tzinfo=UTC) - _EPOCH) / timedelta(1)
    except ValueError:
        return None
