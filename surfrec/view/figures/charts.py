"""Curves and histograms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from surfrec.grid import Grid
from surfrec.io.results.summary_text import to_digits
from surfrec.view.colour_maps import ground_unit_of, height_unit_of
from surfrec.view.figures.colour_bars import plain_numbers

_BLUE, _RED = "#1f5fa8", "#c0392b"
_LABELS_ALONG_AXIS = 6  # at most


def information_figure(curve: Sequence[Mapping[str, float]], ground_unit: str) -> Figure:
    """Each level has a dot. The upper axis gives the cell sizes of as many as there is room for."""
    axes = _new_axes(f"nodes (about {curve[-1]['bytes'] / curve[-1]['nodes']:.0f} bytes each)", "bits learned")
    nodes, bits = np.array([level["nodes"] for level in curve]), np.maximum([level["bits"] for level in curve], 1)
    axes.plot(nodes, bits, "o-", color=_BLUE, label="down to each level")
    axes.plot(nodes[-1], bits[-1], "o", markersize=13, fillstyle="none", color=_RED, label="the chosen basis")
    _make_logarithmic(axes, x=nodes, y=bits, least=1)
    _add_legend(axes)

    min_gap, labelled = np.ptp(np.log(axes.get_xlim())) / _LABELS_ALONG_AXIS, [curve[-1]]
    for level in reversed(curve):
        if np.log(labelled[-1]["nodes"] / level["nodes"]) >= min_gap:
            labelled.append(level)
    above = axes.secondary_xaxis("top")
    above.set_xticks([level["nodes"] for level in labelled], [to_digits(level["cell"], 3) for level in labelled])
    above.set_xlabel(f"finest cell ({ground_unit})", parse_math=False)
    above.minorticks_off()
    return axes.figure


def spectrum_figure(octaves: Sequence[Mapping[str, float]], ground_unit: str, unit: str) -> Figure:
    axes = _new_axes(f"size of detail ({ground_unit})", f"its typical amplitude ({unit})")
    sizes, amplitudes = (np.array([each[key] for each in octaves]) for key in ("cell", "sigma"))
    axes.plot(sizes, amplitudes, "o-", color=_BLUE)
    _make_logarithmic(axes, x=sizes, y=amplitudes)
    return axes.figure


def residual_figure(edges: np.ndarray, counts: np.ndarray) -> Figure:
    axes, z = _new_axes("residual (sigmas)", "density (per sigma)"), np.linspace(edges[0], edges[-1], 200)
    axes.stairs(counts / counts.sum() / np.diff(edges), edges, fill=True, color=_BLUE, alpha=0.6, label="found")
    axes.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color=_RED, label="if sigma is right")
    _add_legend(axes)
    return axes.figure


def spread_figure(values: np.ndarray, areas: np.ndarray, label: str) -> Figure:
    axes, fractions = _new_axes(label, "area with a smaller sigma (%)"), np.linspace(0.001, 0.999, 200)
    sigmas = np.quantile(values, fractions, weights=areas, method="inverted_cdf")
    axes.plot(sigmas, 100 * fractions, color=_BLUE)
    _make_logarithmic(axes, x=sigmas)
    return axes.figure


def calibration_figure(nominal: Sequence[float], covered: Sequence[float]) -> Figure:
    axes = _new_axes("nominal interval (%)", "reference within it (%)", width=4.4)
    axes.plot([0, 100], [0, 100], color=_RED, label="if sigma is right")
    axes.plot(np.multiply(nominal, 100), np.multiply(covered, 100), "o-", color=_BLUE, markersize=4, label="found")
    _add_legend(axes)
    return axes.figure


def profile_figure(distance: np.ndarray, mean: np.ndarray, sigma: np.ndarray, grid: Grid) -> Figure:
    quantity = f"{'depth' if grid.view else 'height'} ({height_unit_of(grid)})"
    axes = _new_axes(f"distance along the line ({ground_unit_of(grid)})", quantity, width=8)
    axes.plot(distance, mean, color=_BLUE, label="best estimate")
    axes.fill_between(distance, mean - 1.96 * sigma, mean + 1.96 * sigma, color=_BLUE, alpha=0.25, label="95% band")
    axes.ticklabel_format(useOffset=False)
    _add_legend(axes)
    return axes.figure


def _new_axes(along: str, upward: str, width: float = 5.0) -> Any:
    axes = Figure((width, 3.7), dpi=150, layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(along, parse_math=False)
    axes.set_ylabel(upward, parse_math=False)
    return axes


def _add_legend(axes: Any) -> None:
    """It stands below the axes, where it hides no data."""
    axes.figure.legend(loc="outside lower center", ncols=2, frameon=False)


def _make_logarithmic(axes: Any, *, least: float = 0.0, **values_along: np.ndarray) -> None:
    """Each axis gets at least two round ticks, and none below `least`."""
    for name, values in values_along.items():
        low, high = values[values > 0].min(initial=values.max()) / 1.6, values.max() * 1.6
        axes.set(**{f"{name}scale": "log", f"{name}lim": (low, high)})
        locator = LogLocator(subs=(1,), numticks=_LABELS_ALONG_AXIS) if high > 100 * low else LogLocator(subs=(1, 2, 5))
        axis, ticks = getattr(axes, f"{name}axis"), np.array(locator.tick_values(low, high))
        axis.set_ticks(ticks[(ticks >= max(low, least)) & (ticks <= high)])
        plain_numbers(axis)
    axes.minorticks_off()
