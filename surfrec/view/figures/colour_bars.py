"""Colour bars, with ticks that suit their values, and saving a figure as a file."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from matplotlib.ticker import FuncFormatter, MaxNLocator

from surfrec.exceptions import InputError
from surfrec.io.results.folder import replacing_file
from surfrec.io.results.summary_text import to_digits
from surfrec.view.colour_maps import Colouring, digits_for

LEGEND_HEIGHT = 0.95  # inches, with its labels
_BAR, _FADING_BAR, _BELOW_BAR = 0.14, 0.42, 0.48  # inches
_CHARACTERS_PER_INCH = 11


FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
_PRINT_DPI = 300


def legend_figure(look: Colouring) -> Figure:
    figure = Figure((4.4, LEGEND_HEIGHT))
    add_legend(figure, look, 0, 4.4)
    return figure


def add_legend(figure: Figure, look: Colouring, left: float, width: float) -> None:
    """Draw a bar at a figure's foot, within some inches. Colours that fade get a second axis, for sigma."""
    length, height = min(width - 1.4, 4.0), _FADING_BAR if look.fades_with else _BAR
    box = np.array([left + (width - length) / 2, _BELOW_BAR, length, height])
    axes = figure.add_axes(tuple(box / np.tile(figure.get_size_inches(), 2)))
    places, fading = np.meshgrid(np.linspace(0, 1, 256), np.linspace(0, 1, 32) if look.fades_with else [0.0])
    if look.are_counts and (highest := look.limits[1]) <= 12:
        places = np.floor(places * (highest + 1)).clip(0, highest) / highest
    axes.imshow(look.rgb_at(places, fading), extent=(0, 1, 0, 1), origin="lower", aspect="auto")
    axes.set_xticks(*_ticks(look, length))
    axes.set_yticks([])
    axes.set_xlabel(look.label, parse_math=False)
    if look.fades_with:
        axes.set_yticks([0.1, 0.9], [to_digits(limit) for limit in look.fades_with.limits])
        axes.text(1.02, 0.5, look.fades_with.label.replace(" ", "\n"), va="center", size=8, parse_math=False)
    else:
        _mark_values_beyond(axes, look, length)
    axes.tick_params(labelsize=9)


def _mark_values_beyond(axes: Any, look: Colouring, length: float) -> None:
    """A scale leaves out the few most extreme values, so a pointed end says how far they go."""
    known, (low, high) = look.values[np.isfinite(look.values)], look.limits
    for end, extreme in enumerate((known.min(initial=low), known.max(initial=high))):
        if abs(extreme - look.limits[end]) < 0.02 * (high - low):
            continue
        tip = end + (2 * end - 1) * _BAR / length
        colour = look.rgb_at(np.array([end]))[0] / 255
        axes.add_patch(Polygon([(end, 0), (tip, 0.5), (end, 1)], facecolor=colour, edgecolor="black", clip_on=False))
        label = f" {round(float(extreme), digits_for(max(high, extreme) - low)):g} ".replace("-", "−")
        axes.text(tip, 0.5, label, ha="left" if end else "right", va="center", size=8)


def plain_numbers(axis: Any) -> None:
    """Label a logarithmic axis without exponents, where that is short."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}" if 1 <= value < 1e7 else f"{value:g}"))


def _ticks(look: Colouring, length: float) -> tuple[np.ndarray, list[str]]:
    """Return places from 0 to 1, and their labels. There are as many as fit in a length in inches."""
    if look.names:
        return (np.arange(len(look.names)) + 0.5) / len(look.names), list(look.names)
    low, high = look.limits
    if look.logarithmic:
        decades = 10 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
        choices = [np.outer(decades, steps).ravel() for steps in ((1, 2, 3, 5), (1, 2, 5), (1, 3), (1,))]
    else:
        locators = (MaxNLocator(count, steps=[1, 2, 5, 10], integer=look.are_counts) for count in range(8, 1, -1))
        choices = [np.array(locator.tick_values(low, high)) for locator in locators]
    for values in choices:
        values = values[(values >= low) & (values <= high)]
        labels = [f"{value:.10g}".replace("-", "−") for value in values]
        places = look._replace(values=values).places()
        if np.diff(places).min(initial=1) * length * _CHARACTERS_PER_INCH >= max(map(len, labels), default=0) + 0.5:
            break
    if look.are_counts and high <= 12:  # in the middle of each step
        places = (values + 0.5) / (high + 1)
    return places, labels


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in FIGURE_SUFFIXES:
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg.")
    with replacing_file(path) as draft:
        figure.savefig(draft, dpi=_PRINT_DPI)
