"""Finding files, and the errors and warnings of reading them."""

import importlib
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from surfrec._threads import ProcessSetting
from surfrec.exceptions import InputError

SIDECARS = (".aux.xml", ".ovr", ".msk", ".aux")  # which GDAL trusts over the raster that they lie beside
MAX_UNPACKED_BYTES = 16 * 2**30
_MAX_PACKING = 500  # how many times a large member of an archive may have shrunk; real data reach about 20
_LARGE = 2**28  # bytes
_EXTRAS = {"av": ("a video", "av"), "pillow_heif": ("HEIC", "pillow-heif"), "rawpy": ("a raw file", "rawpy")}

AnyPath = str | PathLike[str]
Select = Callable[[list[Path]], Sequence[AnyPath]]  # takes the files that were found, and returns those to use

_own_filters = ProcessSetting(warnings.catch_warnings)


def as_path(path: AnyPath) -> Path:
    if not isinstance(path, str | PathLike):
        raise InputError(f"a path is needed here, not {type(path).__name__}. Data in memory go to `surfrec.cameras`.")
    return Path(path)


def optional_path(path: AnyPath | None) -> Path | None:
    return None if path is None else as_path(path)


def as_paths(paths: AnyPath | Iterable[AnyPath]) -> list[Path]:
    """Return one path or several as a list, which must not be empty."""
    listed = [as_path(paths)] if isinstance(paths, str | PathLike) else [as_path(path) for path in paths]
    if not listed:
        raise InputError("no file was given. Name at least one.")
    return listed


def selected(paths: list[Path], select: Select | None) -> list[Path]:
    """Return those of the paths that `select` keeps, in its order."""
    if select is None or not paths:
        return paths
    kept = [as_path(path) for path in select(list(paths))]
    if not kept or not set(kept) <= set(paths):
        raise InputError(f"{paths[0]}: `select` must return one or more of the paths that it is given.")
    return kept


def require_file(path: Path) -> Path:
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file in it.")
    if not path.exists():
        raise InputError(f"{path}: no such file. Check the path.")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path}: the file is empty. Export or copy it again.")
    return path


def files_in(folder: Path, suffixes: Collection[str] | None = None) -> list[Path]:
    """In natural order (2 before 10), without hidden files such as `._name`."""
    if not folder.is_dir():
        raise InputError(f"{folder}: {'this is not a' if folder.exists() else 'no such'} folder. Check the path.")
    found = (path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    return sorted((path for path in found if suffixes is None or path.suffix.lower() in suffixes), key=natural_key)


def files_below(folder: Path, suffixes: Collection[str] | None, depth: int = 3) -> list[Path]:
    """Return a folder's files, and then those of its subfolders."""
    found = files_in(folder, suffixes)
    inner = sorted((each for each in folder.iterdir() if each.is_dir() and each.name[0] != "."), key=natural_key)
    return found + [path for each in inner if depth for path in files_below(each, suffixes, depth - 1)]


def find_in(folder: Path, *patterns: str) -> Path | None:
    """The first file whose whole name matches a regular expression, in any case."""
    files = files_in(folder)
    return next((path for each in patterns for path in files if re.fullmatch(each, path.name, re.I)), None)


def match_name(name: str, paths: Collection[Path]) -> Path | None:
    """The file that a list means, though it may give another machine's folder, case or extension."""
    short = re.split(r"[\\/]", name.strip())[-1]
    stem = plain_text(short.rpartition(".")[0] or short)
    tests = (
        lambda p: p.name == short,
        lambda p: plain_text(p.name) == plain_text(short),
        lambda p: plain_text(p.stem) in (plain_text(short), stem),
    )
    return next((path for test in tests for path in paths if test(path)), None)


def some_of(names: Sequence[str]) -> str:
    """List a few names, and count the rest."""
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


def plain_text(text: str) -> str:
    """Return a name as it compares across file systems."""
    return unicodedata.normalize("NFC", text).casefold()


def natural_key(path: Path) -> list[str | int]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", path.name.casefold()))]


def import_extra(module: str, path: Path) -> Any:
    """Import the library that a file needs, or refuse the file with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        kind, package = _EXTRAS[module]
        raise InputError(f"{path}: {kind} needs one more library. Install it with `pip install {package}`.") from None


def check_unpacked(path: Path, unpacked: int, packed: int, max_packing: int = _MAX_PACKING) -> None:
    """Call this before a member of an archive is read."""
    if unpacked > MAX_UNPACKED_BYTES or unpacked > max(_LARGE, max_packing * packed):
        raise InputError(
            f"{path}: {packed:,} bytes would unpack to {unpacked:,} or more, which is beyond the limit. "
            "The file is damaged or is not what it claims to be."
        )


@contextmanager
def about(path: Path | str) -> Iterator[None]:
    """Put a file's name before any refusal that lacks it."""
    try:
        yield
    except InputError as error:
        if Path(path).name in str(error):
            raise
        raise InputError(f"{path}: {error}") from None
    except PermissionError:
        raise InputError(f"{path}: permission denied. Check who may read it.") from None


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Silence a library's warnings, on any number of threads."""
    with _own_filters():
        warnings.simplefilter("ignore", category)
        yield
