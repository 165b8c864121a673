"""A folder of photographs with its lights: DiLiGenT's text files, an RTI `.lp` file, or a mirror ball."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras import lights_from_ball
from surfrec.cameras.reflectance.sunlight import sun_vector
from surfrec.exceptions import InputError, option, warn
from surfrec.io.files import about, find_in, match_name
from surfrec.io.images.pixels import images_in, page_count, read_image, read_mask
from surfrec.io.tables import read_table
from surfrec.io.text import numbers_in, read_lines, to_number

_NUMBER = r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?"
_NOT_A_PHOTOGRAPH = re.compile(r"(^|[._ -])(mask|normals?|albedo|gt|preview)([._ -]|$)", re.I)


class Frame(NamedTuple):
    path: Path
    page: int = 0

    @property
    def name(self) -> str:
        return self.path.name + (f" page {self.page + 1}" if self.page else "")


class LitFrames(NamedTuple):
    """Without a `source` of lights, the images themselves must give them."""

    frames: list[Frame]
    lights: FloatArray | None
    intensities: FloatArray | None
    source: Path | None


class Lights(NamedTuple):
    """The images' names and the lamps' intensities are there if the file has them."""

    names: list[str]
    directions: FloatArray
    intensities: FloatArray | None = None


def find_mask(folder: Path) -> Path | None:
    return find_in(folder, r"mask\.(png|tiff?|bmp|jpe?g)", r".*[._ -]mask\.(png|tiff?|bmp|jpe?g)")


def find_lights(folder: Path) -> Path | None:
    return find_in(folder, r"light_directions\.txt", r".*\.lp", r"lights\.(txt|csv)")


def frames_in(folder: Path) -> list[Frame]:
    paths = [path for path in images_in(folder) if not _NOT_A_PHOTOGRAPH.search(path.stem)]
    return [Frame(path, page) for path in paths for page in range(page_count(path) if len(paths) == 1 else 1)]


def read_lit_frames(
    folder: Path, lights: Path | None, chrome: Path | None, skip: Sequence[str] = (), *, has_ball: bool = False
) -> LitFrames:
    if lights and chrome:
        raise InputError(f"give {option('lights')} or {option('chrome')}, not both.")
    source = chrome or lights
    if source is None and not has_ball:
        source = find_lights(folder)
    if source is None:
        return LitFrames([frame for frame in frames_in(folder) if frame.name not in skip], None, None, None)
    names, directions, intensities = Lights([], _from_ball(chrome)) if chrome else read_lights(source)
    if not names and (listing := find_in(folder, r"filenames\.txt")):
        names = read_lines(listing)
    frames = _named_frames(folder, source, names, skip) if names else list(frames_in(folder))
    if len(frames) != len(directions):
        raise InputError(
            f"{source} gives {len(directions)} lights, but {folder} has {len(frames)} images. They must match."
        )
    strengths = find_in(folder, r"light_intensities\.txt")
    intensities = _read_rows(strengths) if strengths else intensities
    if intensities is not None and len(intensities) != len(frames):
        raise InputError(
            f"{strengths} has {len(intensities)} rows, but there are {len(frames)} images. They must match."
        )
    kept = {k: frame for k, frame in enumerate(frames) if frame and frame.name not in skip}
    rows = list(kept)
    return LitFrames(list(kept.values()), directions[rows], None if intensities is None else intensities[rows], source)


def read_lights(path: Path) -> Lights:
    if named := _by_header(path):
        return named
    names, rows = [], []
    for line in read_lines(path):
        plain = line.replace('"', " ").strip(" ;,\t")
        for gap in (r"[\s;]+", r"\s*[\s;,]\s*"):
            found = re.fullmatch(rf"(?:(.*?){gap})?({_NUMBER}){gap}({_NUMBER}){gap}({_NUMBER})", plain)
            if found:
                names.append(found[1])
                rows.append([to_number(found[k].rstrip(",")) for k in (2, 3, 4)])
                break
        else:
            if rows:
                raise InputError(f"{path}: the line {line[:60]!r} does not end in x, y and z. Fix it.")
    if not rows:
        raise InputError(f"{path}: no line ends in the x, y and z of a light. Is it the right file?")
    if all(name and numbers_in(name) for name in names) and len(rows) == 3:
        return Lights([], _read_rows(path).T)  # one column per light
    if all(name and re.search(r"[\s;,][+-]?[0-9]*[.,][0-9]+$|^[+-]?[0-9]*[.,][0-9]+$", name) for name in names):
        raise InputError(f"{path}: its lines have more than three numbers. Add a header that names x, y and z.")
    has_names = all(names) and not all(name.isdecimal() for name in names)
    return Lights(names if has_names else [], np.array(rows, float))


def _by_header(path: Path) -> Lights | None:
    """Read a table that names its columns: x, y and z, or an azimuth and an elevation in degrees."""
    try:
        table = read_table(path, 2)
    except InputError:
        return None
    axes = [k for axis in "xyz" if (k := table.find(axis, f"l{axis}")) is not None]
    angles = [k for words in (("azimuth", "az"), ("elevation", "el")) if (k := table.find(*words)) is not None]
    if len(axes) == 3:
        directions = table.numbers(axes)
    elif len(angles) == 2:
        directions = np.array([sun_vector(*row) for row in table.numbers(angles)])
    else:
        return None
    strength, label = table.find("intensity", "power", "strength"), table.find("filename", "file", "image", "name")
    label = table.numeric.index(False) if label is None and not all(table.numeric) else label
    intensities = None if strength is None else table.numbers([strength])
    return Lights([] if label is None else table.texts(label), directions, intensities)


def write_lights(path: Path, names: Sequence[str], lights: FloatArray) -> None:
    rows = (f"{name} {x:.6f} {y:.6f} {z:.6f}\n" for name, (x, y, z) in zip(names, lights, strict=True))
    path.write_text(f"{len(names)}\n{''.join(rows)}", encoding="utf-8", errors="replace")


def _named_frames(folder: Path, source: Path, names: list[str], skip: Sequence[str]) -> list[Frame | None]:
    images = images_in(folder)
    found = [match_name(name, images) for name in names]
    if not any(found) and len(frames := frames_in(folder)) == len(names):
        warn(f"{source}: none of its names is in {folder}, so its lights go with the images in natural order.")
        return list(frames)
    for name, path in zip(names, found, strict=True):
        if path is None and (short := re.split(r"[\\/]", name)[-1]) not in skip:
            raise InputError(
                f"{source.name} lists {len(names)} images, but {short} is not in {folder}. "
                f"Restore it, or pass {option('skip', [short])}."
            )
    return [Frame(path) if path else None for path in found]


def _read_rows(path: Path) -> FloatArray:
    rows = [row for line in read_lines(path) if (row := numbers_in(line))]
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"{path}: its rows do not all hold the same count of numbers. Fix it.")
    return np.array(rows)


def _from_ball(folder: Path) -> FloatArray:
    if (mask := find_mask(folder)) is None:
        raise InputError(f"{folder}: it has no mask.png. Add one that marks the ball in white.")
    frames = frames_in(folder)
    with about(folder):
        images = [read_image(frame.path, page=frame.page) for frame in frames]
        return lights_from_ball(images, read_mask(mask), [frame.name for frame in frames])
