"""Points in a table of text."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from surfrec.exceptions import InputError, option
from surfrec.geometry.crs import WGS84, local_crs
from surfrec.geometry.units import conversion, unit_named
from surfrec.io.points.cloud import Cloud
from surfrec.io.tables import Table, read_table

LONGITUDE, LATITUDE = ("longitude", "lon", "long", "lng"), ("latitude", "lat")
_X = ("x", "easting", "east", "eastings", "e", "rechtswert", "ost", "est", "este")
_Y = ("y", "northing", "north", "northings", "n", "hochwert", "nord", "norte")
_Z = ("z", "elevation", "height", "elev", "altitude", "alt", "h", "höhe", "hoehe", "cota", "level", "rl", "bathymetry")
_DEPTH = ("depth", "sounding", "tiefe", "profondeur", "profundidad")
_SIGMA = re.compile(r"(sigma|noise|std|stdev|stddev|sd|s|uncertainty|error|err|rms)(z|h|v|u)?|(v|z)(rms|sigma|sd|std)")
_SIDEWAYS = {*_X, *_Y, *LONGITUDE, *LATITUDE, "xy", "horizontal", "horiz", "hor", "hz", "position", "pos", "2d", "3d"}
_NOT_OF_THE_GROUND = {"antenna", "ant", "instrument", "rod", "pole", "target", "prism", "geoid", "separation", "tide"}
_LABEL = ("id", "index", "point", "no", "nr", "number", "fid", "name")
_MAX_UNNAMED = 24  # columns; a full dump of a LAS record has fewer


def read_point_table(path: Path, columns: Sequence[str], sigma: str | None) -> Cloud:
    """`columns` names x, y and z, and `sigma` a column of noise: by header, or by number from 1."""
    table = read_table(path, 3)
    picked = [_column(table, name) for name in columns] or _coordinate_columns(table)
    if len(picked) != 3:
        raise InputError(f"{path}: {option('columns')} takes three names or numbers, for x, y and z.")
    noise = _column(table, sigma) if sigma else _sigma_column(table, picked)
    picked += [] if noise is None or noise in picked else [noise]
    x, y, z, *sigmas = table.numbers(picked).T
    east_unit, north_unit, unit, *sigma_unit = (unit_named(table.unit_words(column)) for column in picked)
    unit = unit or unit_named(table.stated_units())
    in_degrees = _is_one_of(table, picked[0], LONGITUDE) and _is_one_of(table, picked[1], LATITUDE)
    named_crs = re.search(r"EPSG:+\s*(\d{4,5}(\+\d{4,5})?)", "\n".join(table.titles), re.I)
    return Cloud(
        x,
        y * conversion(north_unit, east_unit),
        z,
        kind="table",
        used="columns " + ", ".join(table.label_of(column) for column in picked) + " as noise" * len(sigmas),
        sigma=sigmas[0] * conversion(sigma_unit[0], unit or "m") if sigmas else None,
        crs=f"EPSG:{named_crs[1]}" if named_crs else WGS84 if in_degrees else local_crs(east_unit),
        unit=unit,
        is_down=_is_one_of(table, picked[2], _DEPTH),
        left_out={"rows of totals or remarks": table.footer_rows},
    )


def _is_one_of(table: Table, column: int, words: Sequence[str]) -> bool:
    return bool(table.find_all(*words, among=[column]))


def _column(table: Table, name: str) -> int:
    names = [each.casefold() for each in table.names or []]
    if name.strip().casefold() in names:
        return names.index(name.strip().casefold())
    if name.strip().isdecimal() and 0 < int(name) <= len(table.numeric):
        return int(name) - 1
    if (found := table.find(name.strip().casefold())) is None:
        raise InputError(f"{table.path}: it has no column {name!r}. Its columns are {table.names or 'unnamed'}.")
    return found


def _coordinate_columns(table: Table) -> list[int]:
    numeric = [k for k in np.flatnonzero(table.numeric).tolist() if "".join(table.words_of(k)) not in _LABEL]
    named = [k for k in range(len(table.numeric)) if "".join(table.words_of(k)) in (*_X[:3], *_Y[:3], *_Z[:3])]
    measured = [
        k
        for k in sorted({*numeric, *named})
        if not _is_sigma(table, k) and not _NOT_OF_THE_GROUND & {*table.words_of(k)}
    ]
    x, y = (table.find_all(*words, among=measured) for words in (_X, _Y))
    if not (x and y):
        x, y = (table.find_all(*words, among=measured) for words in (LONGITUDE, LATITUDE))
    if len(x) == len(y) == 1 and x != y:
        rest = [k for k in measured if k not in x + y]
        z = table.find_all(*_Z, among=rest) or table.find_all(*_DEPTH, among=rest)
        z = z or [k for k in rest if not table.find_all(*_LABEL, *_SIDEWAYS, among=[k])]
        if len(z) == 1:
            return x + y + z
    is_unnamed = not table.find_all(*_X, *_Y, *LONGITUDE, *LATITUDE) and 3 <= len(numeric) <= _MAX_UNNAMED
    if is_unnamed and (len(numeric) == 3 or not _counts_rows(table, numeric[0])):
        return numeric[:3]
    names = table.names or f"1 to {len(table.numeric)}"
    raise InputError(
        f"{table.path}: it is unclear which of the columns {names} are x, y and z. Name them, as in "
        f"{option('columns', [3, 2, 4])}."
    )


def _is_sigma(table: Table, column: int) -> bool:
    words = table.words_of(column)
    return words != ["s"] and any(_SIGMA.fullmatch(word) for word in (*words, "".join(words)))


def _sigma_column(table: Table, picked: list[int]) -> int | None:
    """Of several deviations, that of the height is meant."""
    sigmas = [k for k in np.flatnonzero(table.numeric).tolist() if k not in picked and _is_sigma(table, k)]
    sigmas = [k for k in sigmas if not _SIDEWAYS & {*table.words_of(k)} and not {"error", "err"} & {*table.words_of(k)}]
    upward = table.find_all("sz", "sigmaz", "sdz", "vrms", "v", "vertical", "vert", "u", "up", "sdu", *_Z, among=sigmas)
    if len(found := upward or sigmas) > 1:
        names = ", ".join(table.label_of(column) for column in found)
        raise InputError(
            f"{table.path}: any of the columns {names} may be the heights' sigma. Name one with {option('noise')}."
        )
    return found[0] if found else None


def _counts_rows(table: Table, column: int) -> bool:
    """Point numbers come before northing and easting as often as before easting and northing."""
    values = table.numbers([column])[:, 0]
    return bool((values % 1 == 0).all() and len(np.unique(values)) == len(values))
