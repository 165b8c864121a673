"""Points in text that is no plain table: Leica's PTX, and the vertices of an OBJ mesh."""

import re
from pathlib import Path

import numpy as np

from surfrec.exceptions import InputError
from surfrec.io.points.cloud import Cloud
from surfrec.io.text import read_lines

_PTX_HEADER = (1, 1, 3, 3, 3, 3, 4, 4, 4, 4)  # numbers in each line: the size, the scanner's place, and a transform


def is_ptx(text: str) -> bool:
    return tuple(len(line.split()) for line in text.split("\n", 10)[:10]) == _PTX_HEADER


def is_obj(text: str) -> bool:
    return re.search(r"(?m)^v([ \t]+[-+.\deE]+){3}", text) is not None


def read_ptx(path: Path) -> Cloud:
    """Each scan is in its scanner's frame, with 0, 0, 0 for a ray without a return."""
    lines, scans, missed, start = read_lines(path), [], 0, 0
    try:
        while start < len(lines):
            first = start + len(_PTX_HEADER)
            end = first + int(lines[start]) * int(lines[start + 1])
            if end > len(lines):
                raise ValueError("it holds fewer points than it declares")
            transform, points = (
                np.loadtxt(lines[first - 4 : first]),
                np.loadtxt(lines[first:end], usecols=(0, 1, 2), ndmin=2),
            )
            scans.append(points[points.any(axis=1)] @ transform[:3, :3] + transform[3, :3])
            missed, start = missed + len(points) - len(scans[-1]), end
    except (ValueError, LookupError) as error:
        raise InputError(f"{path}: it cannot be read as PTX ({error}). Copy or export it again.") from None
    x, y, z = np.concatenate(scans).T
    return Cloud(x, y, z, "PTX", f"{len(scans)} scan(s)", left_out={"missed returns": missed})


def read_obj(path: Path) -> Cloud:
    try:
        x, y, z = np.loadtxt(
            [line for line in read_lines(path) if line[:2] in ("v ", "v\t")], usecols=(1, 2, 3), ndmin=2
        ).T
    except ValueError as error:
        raise InputError(f"{path}: it cannot be read as OBJ ({error}). Export it again.") from None
    return Cloud(x, y, z, "OBJ", "vertices")
