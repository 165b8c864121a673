"""The errors in a summary, in words, for `info` and the report alike."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any


def titled_errors(errors: Sequence[Mapping[str, Any]]) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """Give a title and the rows for each group, after those of any that were merged into it."""
    for number, error in enumerate(errors, 1):
        for member in error["merged"]:
            yield f"{', '.join(member['sources'])}, before it was merged", error_rows(member)
        yield f"{', '.join(error['sources'])} (group {number})", error_rows(error)


def error_rows(error: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the name and the size of each part of one group's error."""
    rows = [
        (name.replace("_", " "), f"{mode['value']:.3g} ± {mode['sigma']:.2g}") for name, mode in error["modes"].items()
    ]
    if field := error["field"]:
        rows.append(("smooth field", f"sigma {field['sigma']:.2g} over a length of {field['length']:.3g}"))
        if field["white"]:
            rows.append(("from cell to cell", f"sigma {field['white']:.2g}, beyond the noise"))
    if any(error["false_relief"]):
        rows.append(
            ("false relief", ", ".join(f"{share:.0%}" for share in error["false_relief"]) + ", from fine to broad")
        )
    return rows
