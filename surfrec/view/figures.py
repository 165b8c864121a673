"""Flat pictures, by matplotlib. They need no OpenGL and leave the user's backend alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from surfrec.io.results.maps import Maps
from surfrec.view.colouring import Colouring, colouring, hillshade, texture_of

_BLUE, _RED = "#1f5fa8", "#c0392b"


def maps_figure(maps: Maps, layers: Sequence[str], columns: int = 2) -> Figure:
    width, height = np.multiply(maps.grid.shape[::-1], maps.grid.spacing)
    rows = -(-len(layers) // columns)
    panel = float(np.clip(4.3 * height / width, 1.3, 5.5))
    figure = Figure((5.6 * columns, (panel + 0.25) * rows), dpi=100)
    for index, layer in enumerate(layers):
        left, bottom = index % columns / columns, 1 - (index // columns + 1) / rows
        box = (left + 0.01 / columns, bottom + 0.04 / rows, 0.77 / columns, 0.92 / rows)
        axes: Any = figure.add_axes(box)
        axes.set_axis_off()
        shape = {"extent": (0, width, 0, height), "aspect": "equal" if 0.1 < height / width < 10 else "auto"}
        if layer == "texture":
            axes.imshow(texture_of(maps), **shape)
            continue
        look = colouring(maps, layer)
        norm = (LogNorm if look.logarithmic else Normalize)(*look.limits, clip=True)
        image = axes.imshow(
            look.values, look.colours, norm, interpolation="nearest" if layer == "level" else None, **shape
        )
        if layer == maps.quantity:
            shade = 0.75 * (1 - hillshade(maps)) * np.isfinite(maps.values)
            axes.imshow(np.dstack([np.zeros((*shade.shape, 3)), shade]), **shape)
        bar = figure.colorbar(image, axes.inset_axes((1.03, 0.08, 0.04, 0.84)), format="%.4g")
        bar.set_label(look.label, parse_math=False)
        if look.logarithmic:
            bar.set_ticks([float(f"{tick:.2g}") for tick in np.geomspace(*look.limits, 7)[1:-1]])
            bar.minorticks_off()
    return figure


def points_figure(points: np.ndarray, look: Colouring) -> Figure:
    """Draw points from the front and from above, with z up."""
    figure, some = Figure((11.2, 5), dpi=100, layout="constrained"), slice(None, None, len(points) // 100_000 + 1)
    norm = (LogNorm if look.logarithmic else Normalize)(*look.limits, clip=True)
    (x, y, z), values = points[some].T, look.values[some]
    for axes, upward, nearness in zip(figure.subplots(1, 2), (z, y), (-y, z), strict=True):
        order = np.argsort(nearness)
        dots = axes.scatter(x[order], upward[order], 3, values[order], cmap=look.colours, norm=norm, linewidths=0)
        axes.set(aspect="equal")
        axes.set_axis_off()
    figure.colorbar(dots, ax=figure.axes, shrink=0.8).set_label(look.label, parse_math=False)
    return figure


def small_axes(width: float = 5.6) -> Any:
    axes = Figure((width, 3.5), dpi=100).add_axes((0.85 / width, 0.15, 1 - 1.1 / width, 0.8))
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def information_figure(curve: Sequence[Mapping[str, float]]) -> Figure:
    axes = small_axes()
    nodes, bits = ([level[key] for level in curve] for key in ("nodes", "bits"))
    axes.loglog(nodes, np.maximum(bits, 1), "o-", color=_BLUE, label="down to each level (cell size)")
    axes.plot(nodes[-1], max(bits[-1], 1), "o", markersize=13, fillstyle="none", color=_RED, label="the chosen basis")
    for level in curve[::-2]:
        place = (level["nodes"], max(level["bits"], 1))
        axes.annotate(f"{level['cell']:.3g}", place, (2, -17), textcoords="offset points", fontsize=8)
    axes.set(xlabel=f"nodes (about {curve[-1]['bytes'] / nodes[-1]:.0f} bytes each)", ylabel="bits learned")
    axes.minorticks_off()
    axes.legend(frameon=False)
    return axes.figure


def spectrum_figure(octaves: Sequence[Mapping[str, float]], unit: str) -> Figure:
    axes = small_axes()
    axes.loglog([each["cell"] for each in octaves], [each["sigma"] for each in octaves], "o-", color=_BLUE)
    axes.set_xlabel("size of detail, in ground units or pixels")
    axes.set_ylabel(f"its typical amplitude ({unit})", parse_math=False)
    axes.minorticks_off()
    return axes.figure


def residual_figure(edges: np.ndarray, counts: np.ndarray) -> Figure:
    axes, z = small_axes(), np.linspace(edges[0], edges[-1], 200)
    axes.stairs(counts / counts.sum() / np.diff(edges), edges, fill=True, color=_BLUE, alpha=0.6, label="found")
    axes.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color=_RED, label="if sigma is right")
    axes.set(xlabel="residual, in sigmas", ylabel="density")
    axes.legend(frameon=False)
    return axes.figure


def spread_figure(values: np.ndarray, areas: np.ndarray, label: str) -> Figure:
    axes, shares = small_axes(), np.linspace(0.001, 0.999, 200)
    axes.semilogx(np.quantile(values, shares, weights=areas, method="inverted_cdf"), 100 * shares, color=_BLUE)
    axes.set_xlabel(label, parse_math=False)
    axes.set_ylabel("area that is surer than this (%)")
    return axes.figure


def calibration_figure(nominal: Sequence[float], covered: Sequence[float]) -> Figure:
    axes = small_axes(4.4)
    axes.plot([0, 100], [0, 100], color=_RED, label="if sigma is right")
    axes.plot(np.multiply(nominal, 100), np.multiply(covered, 100), "o-", color=_BLUE, markersize=4, label="found")
    axes.set(xlabel="nominal interval (%)", ylabel="reference within it (%)")
    axes.legend(frameon=False)
    return axes.figure


def profile_figure(distance: np.ndarray, mean: np.ndarray, sigma: np.ndarray, label: str) -> Figure:
    axes = small_axes(8)
    axes.fill_between(distance, mean - 1.96 * sigma, mean + 1.96 * sigma, color=_BLUE, alpha=0.25, label="95% band")
    axes.plot(distance, mean, color=_BLUE)
    axes.set_xlabel("distance along the line")
    axes.set_ylabel(label, parse_math=False)
    axes.legend(frameon=False)
    return axes.figure
