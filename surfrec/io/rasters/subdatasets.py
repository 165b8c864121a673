"""Find the one layer that is meant, in an archive, a folder, a file of variables or a file of bands."""

import re
import tarfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from surfrec.exceptions import InputError, option, warn
from surfrec.io.files import SIDECARS, check_unpacked, files_in, require_file
from surfrec.io.rasters.gdal import is_raster, opened

_HEIGHT_WORDS = (  # from the most certain; the last are what gridded lidar calls its bands
    r"elevation|elev|height|heights|z|dem|dsm|dtm|altitude|topo|topography|bathymetry|depth",
    r"mean",
    r"idw|median",
)
_NOT_HEIGHTS = re.compile(r"\b(sigma|std|stdev|sd|err|error|uncertainty|count|num|mask|quality|flag|hillshade)\b")
_NEVER_ALONE = (*SIDECARS, ".hdr", ".prj", ".xml", ".tfw")
_FOR_DISPLAY = (".aux.xml", ".ovr")  # a GIS adds them when it merely shows a raster
_SELF_CONTAINED = (".png", ".jpg", ".jpeg")  # photographs, which come by the thousand
_MAX_MEMBERS = 200
_MAX_PACKING = 1100  # deflate's own limit, which a raster that is nearly all nodata comes near


class Layer(NamedTuple):
    """`name` is what GDAL opens from any working folder, and `label` says what was chosen."""

    name: str
    band: int = 1
    label: str = ""


def datasets_in(path: Path) -> dict[str, str]:
    """Return the rasters that a path holds: GDAL's name for each, by the user's."""
    whole = str(path.absolute())
    members = _members(path)
    if not (members and whole.lower().endswith((".tar", ".tgz", ".gz"))) and is_raster(whole):
        return {"": whole}
    listed = [(label, name) for label, name in members.items() if not label.lower().endswith(_NEVER_ALONE)]
    found = {label: name for label, name in listed[:_MAX_MEMBERS] if is_raster(name)}
    # An Esri grid is a folder, each of whose files opens as the whole.
    return {label: name for label, name in found.items() if not re.search(r"(?<!hdr)\.adf$", label, re.I)}


def find_layer(path: Path, wanted: str | None) -> Layer:
    """`wanted` is the name of a member, a variable or a band, or its number from 1."""
    datasets, labels = datasets_in(path), []
    if not datasets and path.is_dir():
        raise InputError(f"{path}: this folder holds no raster. Name a file in it.")
    name = str(path.absolute()) if not datasets else next(iter(datasets.values()))
    if len(datasets) > 1:
        labels.append(_choose(path, "rasters", list(datasets), wanted))
        name = datasets[labels[-1]]
    with opened(path, name=name) as file:
        variables = {} if file.count else {_variable(each): each for each in file.subdatasets}
        band = None if variables else _choose_band(path, file, None if labels else wanted)
    if variables:
        labels.append(_choose(path, "variables", list(variables), wanted))
        name = variables[labels[-1]]
        with opened(path, name=name) as file:
            band = _choose_band(path, file, None)
    assert band is not None
    return Layer(name, band[0], ", ".join([*labels, band[1]]))


def parts_of(path: Path, seen: frozenset[Path] = frozenset()) -> list[Path]:
    """Return a file with those that GDAL reads for it, such as a header or a mosaic's tiles; or a folder's files."""
    if path.is_dir():
        parts = sorted(each for each in path.rglob("*") if each.is_file() and not each.name.startswith("."))
        return [each for each in parts if not each.name.endswith(_FOR_DISPLAY)] or [require_file(path)]
    if require_file(path).suffix.lower() in _SELF_CONTAINED or not is_raster(str(path.absolute())):
        return [path]
    with opened(path) as file:
        named, is_mosaic = (
            [Path(name) for name in file.files[1:] if not name.endswith(_FOR_DISPLAY)],
            file.driver == "VRT",
        )
    seen |= {path.resolve()}
    others = [each for each in named if each.is_file() and each.resolve() not in seen]
    return [path, *(part for each in others for part in (parts_of(each, seen) if is_mosaic else [each]))]


def _members(path: Path) -> dict[str, str]:
    whole = path.absolute()
    if path.is_dir():
        inner = [*files_in(path), *sorted(each for each in path.iterdir() if each.is_dir())]
        return {each.name: str(each.absolute()) for each in inner}
    with require_file(path).open("rb") as file:
        start = file.read(262)
    try:
        if start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(path) as archive:
                sizes, scheme = {each.filename: each.file_size for each in archive.infolist()}, "vsizip"
        elif (start.startswith(b"\x1f\x8b") or start.endswith(b"ustar")) and tarfile.is_tarfile(path):
            with tarfile.open(path) as bundle:
                sizes, scheme = {}, "vsitar"
                for each in bundle:
                    sizes[each.name] = each.size
                    check_unpacked(path, sum(sizes.values()), path.stat().st_size, _MAX_PACKING)
        else:
            return {path.stem: f"/vsigzip/{whole}"} if start.startswith(b"\x1f\x8b") else {}
    except (zipfile.BadZipFile, tarfile.TarError, EOFError, OSError) as error:
        raise InputError(f"{path}: it cannot be unpacked ({error}). It may be cut off: copy it again.") from None
    check_unpacked(path, sum(sizes.values()), path.stat().st_size, _MAX_PACKING)
    visible = (name for name, size in sizes.items() if size and not Path(name).name.startswith("."))
    return {name: f"/{scheme}/{{{whole}}}/{name.removeprefix('./')}" for name in visible}


def _variable(subdataset: str) -> str:
    return subdataset.rpartition(":")[2].strip('/"')


def _choose_band(path: Path, file: Any, wanted: str | None) -> tuple[int, str]:
    bands = {
        (description or "").strip() or f"band {index}": index
        for index, description, colour in zip(file.indexes, file.descriptions, file.colorinterp, strict=True)
        if colour.name != "alpha"
    }
    if not bands or (len(bands) >= 3 and file.dtypes[0] == "uint8" and wanted is None):
        raise InputError(f"{path}: it is a picture or an empty container, not a band of heights.")
    if len(bands) > 1 and wanted is None and all(name.startswith("band ") for name in bands):
        warn(f"{path}: of its {len(bands)} unnamed bands, the first is used. {option('band')} picks another.")
        wanted = "1"
    name = _choose(path, "bands", list(bands), wanted) if len(bands) > 1 else next(iter(bands))
    return bands[name], name if name.startswith("band ") else f"band {bands[name]} ({name})"


def _choose(path: Path, what: str, names: list[str], wanted: str | None) -> str:
    listed = ", ".join(names[:12]) + ", …" * (len(names) > 12)
    if wanted is not None:
        by_key: Mapping[str, str] = {str(number): name for number, name in enumerate(names, 1)} | {
            key.casefold(): name for name in names for key in (Path(name).stem, Path(name).name, name)
        }
        if wanted.casefold() not in by_key:
            raise InputError(f"{path}: none of its {what} is {wanted!r}. They are {listed}.")
        return by_key[wanted.casefold()]
    words = {name: re.sub(r"[\W_]+", " ", Path(name).stem.casefold()) for name in names}
    possible = [name for name in names if not _NOT_HEIGHTS.search(words[name])]
    for pattern in (*_HEIGHT_WORDS, ""):
        fitting = [name for name in possible if not pattern or re.search(rf"\b({pattern})\b", words[name])]
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            break
    raise InputError(
        f"{path}: it is unclear which of its {what} holds the heights: {listed}. Name one with {option('band')}."
    )
