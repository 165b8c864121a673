"""Which files are the reference, and which error each of the others has."""

from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path

from surfrec.error_model import SourceError
from surfrec.exceptions import InputError
from surfrec.io.files import AnyPath, as_path
from surfrec.io.maps.format_detection_kinds import holds_points
from surfrec.io.text import to_number

ErrorSpec = SourceError | str | None


def errors_of(
    paths: list[Path], error: ErrorSpec | Sequence[ErrorSpec], align: bool | str, reference: AnyPath | None
) -> dict[Path, SourceError | None]:
    """Return each file's error. The arguments are those of `read_heights`."""
    specs = [error] if isinstance(error, SourceError | str | None) else list(error)
    if len(specs) not in (1, len(paths)):
        raise InputError(
            f"--error was given {len(specs)} times for {len(paths)} files. Give it once, or once for each."
        )
    if reference is not None and not align:
        raise InputError("--reference says what to align to. Add --align, or leave it out.")
    trusted = references_among(paths, reference) if align and align != "all" else []
    errors = {}
    for index, path in enumerate(paths):
        spec = specs[index] if len(specs) == len(paths) else None if path in trusted else specs[0]
        errors[path] = _parsed(spec, SourceError.unknown() if align and path not in trusted else None)
    return errors


def references_among(paths: list[Path], reference: AnyPath | None) -> list[Path]:
    """Return the file that is named, or else those of points, or else the first."""
    if reference is None:
        return [path for path in paths if holds_points(path)] or paths[:1]
    named = [path for path in paths if path.resolve() == as_path(reference).resolve()]
    if not named:
        raise InputError(f"{reference}: the reference is not among the files. Give it as one of them too.")
    return named


def _parsed(spec: ErrorSpec, unstated: SourceError | None) -> SourceError | None:
    """Read `name=size,name=size`. What it leaves out is as in `unstated`."""
    if isinstance(spec, SourceError):
        return spec
    if spec is None or spec.strip().lower() == "none":
        return unstated
    names, sizes = [field.name for field in fields(SourceError)], {}
    for setting in spec.lower().split(","):
        name, _, text = (part.strip() for part in setting.partition("="))
        if name not in names or (to_number(text) is None and text != "auto"):
            raise InputError(
                f"--error {spec}: {setting.strip()!r} is not understood. "
                f"Give any of {', '.join(names)} a number or auto, as in sigma=0.5,length=30,offset=2."
            )
        sizes[name] = to_number(text)
    if "length" in sizes and "sigma" not in sizes:
        sizes["sigma"] = None
    return replace(unstated or SourceError(), **sizes)
