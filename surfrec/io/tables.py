"""Tables in text: their separator, their header with its units, and their numbers."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError
from surfrec.io.text import COMMENT_MARKS, is_plain_number, read_text, to_number

_DELIMITERS = (";", "\t", ",", "|", None)  # None is any run of spaces
_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "-", "--", "inf", "-inf"}
_FAILED = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!")  # a spreadsheet's cells, not comments
_SAMPLE = 200  # lines from which the layout is told
_FOOT = 8  # lines at the end, among which a spreadsheet's summaries are sought
_SUMMARY = re.compile(r"\W*((grand |sub)?totals?|summe?|gesamt|mean|average|avg|median|min\w*|max\w*|count|std\w*)\W*")


@dataclass(frozen=True)
class Table:
    """A table whose numbers are parsed when they are asked for.

    Attributes
    ----------
    names : the header, if there is one.
    numeric : for each column, whether it holds numbers.
    titles : the lines above the data, with the header.
    footer_rows : how many rows of totals or remarks below the data are left out.
    """

    path: Path
    names: list[str] | None
    numeric: list[bool]
    titles: list[str]
    footer_rows: int
    _lines: list[str]
    _first: int
    _delimiter: str | None

    def numbers(self, columns: list[int], max_rows: int | None = None) -> FloatArray:
        """(rows, columns), with NaN for values that are blank."""
        lines = self._lines[self._first :][:max_rows]
        has_commas = self._delimiter != "," and any("," in line for line in lines[:_SAMPLE])
        try:  # NumPy's reader is ten times as fast, and takes clean files
            if any(line.startswith(_FAILED) for line in lines if "#" in line):
                raise ValueError("it would take that row for a comment")
            lines = [line.replace(",", ".") for line in lines] if has_commas else lines
            values = np.loadtxt(lines, delimiter=self._delimiter, usecols=columns, ndmin=2, quotechar='"')
        except ValueError:
            rows = self._rows(max_rows)
            values = np.array([[self._number(line, fields, k) for k in columns] for line, fields in rows])
        return np.where(np.isfinite(values), values, np.nan).reshape(-1, len(columns))

    def texts(self, column: int) -> list[str]:
        return [fields[column] if column < len(fields) else "" for _, fields in self._rows()]

    def words_of(self, column: int) -> list[str]:
        """Return the words of a column's name, without what is in brackets."""
        name = self.names[column] if self.names and column < len(self.names) else ""
        name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*", "", name))
        return re.findall(r"[^\W_]+", name.casefold()) or [""]

    def find_all(self, *words: str, among: list[int] | None = None) -> list[int]:
        """Return the columns with the first of these names, or else all that have one of them as a word."""
        columns = range(len(self.numeric)) if among is None else among
        for word in words:
            if exact := [k for k in columns if "".join(self.words_of(k)) == word]:
                return exact
        longer = [word for word in words if len(word) > 1]  # a letter counts only at either end of a name
        return [k for k in columns if {*(own := self.words_of(k))} & {*longer} or {own[0], own[-1]} & {*words}]

    def find(self, *words: str) -> int | None:
        return next(iter(self.find_all(*words)), None)

    def unit_words(self, column: int) -> list[str]:
        """Return what may name a column's unit: its brackets, the end of its name, and a row below the header."""
        if not self.names or column >= len(self.names):
            return []
        name, below = self.names[column], _header(self.titles[-1], self._delimiter)
        words = re.findall(r"[(\[]([^)\]]*)", name) + re.split(r"[_ /]+", name.strip())[1:][-1:]
        return words + [each.strip("()[] ") for each in below[column : column + 1] if below != self.names]

    def stated_units(self) -> list[str]:
        """Return what the titles say of the values' unit, as in `Units: feet`."""
        pattern = r"(?im)^\W*(?:value |z |height |vertical |linear )?units?\s*[:=][\s,;]*([^,;\n]+)"
        return re.findall(pattern, "\n".join(self.titles))

    def label_of(self, column: int) -> str:
        return self.names[column] if self.names and column < len(self.names) else str(column + 1)

    def fields_of(self, line: str) -> list[str]:
        return _split(line, self._delimiter)

    def _rows(self, most: int | None = None) -> list[tuple[int, list[str]]]:
        lines = enumerate(self._lines[self._first :][:most], self._first + 1)
        rows = ((number, _split(line, self._delimiter)) for number, line in lines if _is_content(line))
        return [(number, self._with_whole_name(fields)) for number, fields in rows if fields != self.names]

    def _with_whole_name(self, fields: list[str]) -> list[str]:
        """Spaces that part the columns may also occur in the one column of text."""
        extra = len(fields) - len(self.numeric)
        if self._delimiter is not None or extra <= 0 or self.numeric.count(False) != 1:
            return fields
        text = self.numeric.index(False)
        return [*fields[:text], " ".join(fields[text : text + extra + 1]), *fields[text + extra + 1 :]]

    def _number(self, line: int, fields: list[str], column: int) -> float:
        field = fields[column] if column < len(fields) else ""
        if _is_missing(field):
            return np.nan
        if (number := to_number(field)) is None:
            raise InputError(f"{self.path}: line {line} has {field[:40]!r} where a number belongs. Fix or remove it.")
        return number


def read_table(path: Path, min_numbers: int, *, only_start: bool = False) -> Table:
    """Read a table whose rows each hold at least this many numbers, below any title and header."""
    lines = read_text(path, only_start=only_start).split("\n")
    head = [k for k, line in enumerate(lines[: 10 * _SAMPLE]) if _is_content(line)][:_SAMPLE]
    delimiter = _delimiter_of([lines[k] for k in head], min_numbers)
    layouts = {k: [to_number(field) is not None for field in _split(lines[k], delimiter)] for k in head}
    usual = Counter(tuple(layout) for layout in layouts.values() if sum(layout) >= min_numbers).most_common(1)
    if not usual:
        raise InputError(f"{path}: no line holds {min_numbers} numbers. Is it the right file?")
    numeric = list(usual[0][0])
    core = np.flatnonzero(numeric)[:min_numbers]
    first = next(k for k, layout in layouts.items() if len(layout) > core[-1] and all(layout[c] for c in core))
    above = [k for k in range(first) if lines[k].strip(',;\t |"')]
    while above and _is_gappy_row(lines[above[-1]], delimiter, numeric):
        first = above.pop()
    titles = [lines[k] for k in above]
    headers = [_header(line, delimiter) for line in reversed(titles[-3:])]
    if delimiter is None and headers:
        numeric = _with_one_name_column(numeric, headers[0])
        core = np.flatnonzero(numeric)[:min_numbers]
    named = [each for each in headers if len(each) > core[-1] and _names_columns(each, numeric)]
    footer = _footer(lines, first, delimiter, numeric)
    lines = [line if k not in footer else "" for k, line in enumerate(lines)] if footer else lines
    names = max(named[:2], key=lambda each: not _is_row_of_units(each), default=None)
    return Table(path, names, numeric, titles, len(footer), lines, first, delimiter)


def _is_content(line: str) -> bool:
    return line.startswith(_FAILED) or (bool(line.strip(',;\t |"')) and not line.lstrip().startswith(COMMENT_MARKS))


def _is_missing(field: str) -> bool:
    return field.casefold() in _MISSING or field.upper() in _FAILED


def _split(line: str, delimiter: str | None) -> list[str]:
    line = re.sub(r"\s+#\s.*", "", line)
    if '"' in line:
        try:
            line = line if delimiter else line.strip().replace("\t", " ")
            return [
                field.strip() for field in next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
            ]
        except csv.Error:
            return [line]
    return [field.strip() for field in line.split(delimiter)]


def _delimiter_of(lines: list[str], min_numbers: int) -> str | None:
    """Spaces within the cells of a table with tabs part nothing, though that would give more numbers."""
    rows = lines[len(lines) // 2 :]
    best = max(_DELIMITERS, key=lambda each: sum(_merit(_split(row, each)) for row in rows))
    if best is not None or not rows:
        return best
    by_tabs, header = [_split(row, "\t") for row in rows], _split(lines[0], "\t")
    has_header = not any(map(to_number, header)) and len(header) == len(by_tabs[0]) > 1
    cells = [[cell for cell in row if cell] for row in by_tabs]
    has_text_with_spaces = any(" " in cell and re.search(r"[^\W\deE]", cell) for row in cells for cell in row)
    counts = [sum(map(is_plain_number, row)) if has_header else _merit(row) for row in cells]
    return "\t" if has_text_with_spaces and np.median(counts) >= min_numbers else None


def _merit(fields: list[str]) -> float:
    """Splitting is right where it gives numbers, and leaves none stuck together."""
    numbers = [is_plain_number(field) or (len(fields) > 1 and to_number(field) is not None) for field in fields]
    stuck = sum(
        not number and bool(re.search(r"[0-9][\s;|]+[-0-9]", field))
        for number, field in zip(numbers, fields, strict=True)
    )
    return sum(numbers) - 2 * stuck


def _is_gappy_row(line: str, delimiter: str | None, numeric: list[bool]) -> bool:
    """A row of data with a bad value, which must not pass for a title."""
    fields = _split(line, delimiter)
    values = [field for field, is_number in zip(fields, numeric, strict=False) if is_number]
    if not _is_content(line) or len(fields) != len(numeric):
        return False
    is_blank = all(to_number(value) is not None or _is_missing(value) for value in values)
    count = sum(to_number(value) is not None for value in values)
    return (is_blank and count > 0) or 2 * count > len(values)


def _footer(lines: list[str], first: int, delimiter: str | None, numeric: list[bool]) -> set[int]:
    """Return the lines at the end that hold a summary, or a remark without any number of the table."""
    footer = set()
    for k in [k for k in range(max(len(lines) - 5 * _FOOT, first + 1), len(lines)) if _is_content(lines[k])][::-1][
        :_FOOT
    ]:
        fields = _split(lines[k], delimiter)
        values = [to_number(field) for field, is_number in zip(fields, numeric, strict=False) if is_number]
        is_remark = 2 * sum(value is not None for value in values) < sum(numeric) and re.search(
            r"[^\W\d_]{4}", lines[k]
        )
        if not (is_remark or any(_SUMMARY.fullmatch(field.casefold()) for field in fields)):
            break
        footer.add(k)
    return footer


def _header(line: str, delimiter: str | None) -> list[str]:
    line = line.strip(" ").lstrip("#/% ")
    if delimiter is None:
        line = re.sub(r"\s+(?=[(\[])", "", line) if line[:1] not in "([" else line  # "Easting (m)" is one name
    names = _split(line, delimiter)
    return names if len(names) > 1 else [name for name in re.split(r"[\s,;]+", line) if name]


def _with_one_name_column(numeric: list[bool], header: list[str]) -> list[bool]:
    """Return the layout by a header with fewer columns, if the rest are the words of a leading name."""
    extra = len(numeric) - len(header)
    is_split_name = extra > 0 and len(header) > 3 and not all(numeric[: extra + 1]) and all(numeric[extra + 1 :])
    return [False, *numeric[extra + 1 :]] if is_split_name else numeric


def _names_columns(names: list[str], numeric: list[bool]) -> bool:
    """Not a title, and not a row of units."""
    named = [name for name, is_number in zip(names, numeric, strict=False) if is_number and name]
    fits = len([name for name in names if name]) <= len(numeric) + 1 and len(set(named)) > max(len(named) / 2, 1)
    return fits and all(to_number(name) is None for name in named)


def _is_row_of_units(names: list[str]) -> bool:
    return all(re.fullmatch(r"[(\[]?([mcnkuµμ]?m|ft|deg|°|rad|-|)[)\]]?", name) for name in names)
