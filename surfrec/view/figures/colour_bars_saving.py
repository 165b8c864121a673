"""A figure as a file."""

from pathlib import Path
from typing import TYPE_CHECKING

from surfrec.exceptions import InputError
from surfrec.io.results.folder import replacing_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
_PRINT_DPI = 300


def save_figure(figure: "Figure", path: Path) -> None:
    if path.suffix.lower() not in FIGURE_SUFFIXES:
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg.")
    with replacing_file(path) as draft:
        figure.savefig(draft, dpi=_PRINT_DPI)
