"""A survey's accuracy at its checkpoints, and the facts of its flight, for the summary, `info` and the report.

The figures are those of the ASPRS Positional Accuracy Standards for Digital Geospatial Data, edition 2 (2023): RMSEs,
to which the checkpoints' own survey error is added in quadrature.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.io.files import natural_key
from surfrec.io.results.result_maps import Maps, grid_of_result
from surfrec.windows import window_over

Record = Mapping[str, Any]

STANDARD_COUNT, FEWEST = 30, 3  # checkpoints: that the standard asks for, and from which an RMSE is given at all

_AXES = ("east", "north", "up")
_TITLES = {
    "horizontal": "Horizontal, RMSE_H",
    "up": "Vertical, intersected",
    "vertical": "Vertical, of the DSM, RMSE_V",
}
_DOUBTFUL = 0.01  # the chance of residuals so large, below which sigma is called too small


def checkpoint_summary(folder: Path, sources: Sequence[Record]) -> dict[str, Any]:
    """Return the summary's part on any checkpoints of a result, whose rasters are written."""
    points = [point for source in sources for point in source.get("checkpoints", [])]
    if not points or grid_of_result(folder).view is not None:
        return {}
    points.sort(key=lambda point: natural_key(Path(point["name"])))
    points = [{**point, **_on_surface(folder, point)} for point in points]
    errors = {
        axis: [
            (each["residual"][k], each["sigma"][k], each["survey_sigma"]) for each in points if len(each["sigma"]) > k
        ]
        for k, axis in enumerate(_AXES)
    }
    errors["vertical"] = [(*each["surface"], each["survey_sigma"]) for each in points if "surface" in each]
    found = {name: _statistics(*np.transpose(rows)) for name, rows in errors.items() if len(rows) >= FEWEST}
    for name, parts in {"horizontal": ("east", "north"), "3d": ("horizontal", "vertical")}.items():
        if all(part in found for part in parts):
            found[name] = {
                key: math.hypot(*(found[part][key] for part in parts)) for key in ("rmse", "predicted", "accuracy")
            }
    return {"checkpoints": {"points": points, "statistics": found}}


def _on_surface(folder: Path, point: Record) -> dict[str, list[float]]:
    """Return the surface minus a point's height, and the sigma of that, unless either is missing."""
    from scipy.ndimage import map_coordinates

    grid, x, y = grid_of_result(folder), point["x"], point["y"]
    if "z" not in point or not window_over(grid, x, y) or not (window := window_over(grid, x, y, 1)):
        return {}
    maps = Maps.read_window(folder, window, names=["height", "sigma"])
    place = np.reshape(maps.grid.indices(x, y), (2, 1))
    height, sigma = (
        map_coordinates(each, place, float, order=1, mode="nearest")[0] for each in (maps.values, maps.sigma)
    )
    return {} if np.isnan(height) else {"surface": [height - point["z"], math.hypot(sigma, point["survey_sigma"])]}


def _statistics(residuals: np.ndarray, sigmas: np.ndarray, of_survey: np.ndarray) -> dict[str, float]:
    rmse = math.sqrt(np.mean(residuals**2))
    return {
        "count": len(residuals),
        "rmse": rmse,
        "predicted": math.sqrt(np.mean(sigmas**2)),
        "accuracy": math.sqrt(rmse**2 + np.mean(of_survey**2)),
        "mean": float(residuals.mean()),
        "median": float(np.median(residuals)),
        "deviation": float(residuals.std(ddof=1)),
        "least": float(residuals.min()),
        "greatest": float(residuals.max()),
        "within95": float(np.mean(np.abs(residuals) <= 1.96 * sigmas)),
    }


def accuracy_rows(checked: Record, unit: str) -> list[tuple[str, str]]:
    """Return each figure's name and its size, beside what sigma predicted."""
    rows = []
    for name, title in _TITLES.items():
        if found := checked["statistics"].get(name):
            text = f"{found['rmse']:.3f} {unit}, where sigma predicted {found['predicted']:.3f}"
            text += f"; {found['accuracy']:.3f} with the survey's own error"
            rows.append((title, text + (f"; mean {found['mean']:+.3f}" if "mean" in found else "")))
    if found := checked["statistics"].get("3d"):
        rows.append(("In three dimensions, RMSE_3D", f"{found['accuracy']:.3f} {unit} with the survey's own error"))
    return rows


def checkpoint_rows(checked: Record) -> list[tuple[str, str]]:
    rows = []
    for each in checked["points"]:
        sizes: list[tuple[Any, ...]] = [*zip(each["residual"], each["sigma"], _AXES, strict=False)]
        sizes += [(*each["surface"], "on the DSM")] if "surface" in each else []
        rows.append((each["name"], ", ".join(f"{off:+.3f} ± {sigma:.3f} {axis}" for off, sigma, axis in sizes)))
    return rows


def accuracy_verdict(checked: Record) -> Iterator[str]:
    """Say what the checkpoints allow to be stated, and whether sigma holds at them."""
    from scipy.special import bdtrc

    points, count = checked["points"], len(checked["points"])
    if count < FEWEST:
        yield (
            f"{count} checkpoint(s) are too few for a statement of accuracy. "
            f"Hold out {FEWEST} at least; the ASPRS standard asks for {STANDARD_COUNT}."
        )
    elif count < STANDARD_COUNT:
        yield (
            f"This test had only {count} checkpoints. The ASPRS standard (edition 2) asks for {STANDARD_COUNT}, so a "
            f"statement of accuracy must say so. Each RMSE is itself uncertain by {(2 * count) ** -0.5:.0%} or more."
        )
    else:
        yield f"This test had {count} checkpoints, as many as the ASPRS standard (edition 2) asks for."
    beyond = [
        abs(off) > 1.96 * sigma for each in points for off, sigma in zip(each["residual"], each["sigma"], strict=True)
    ]
    if any(beyond) and bdtrc(sum(beyond) - 1, len(beyond), 0.05) < _DOUBTFUL:
        yield f"{sum(beyond)} of {len(beyond)} residuals lie outside their 95% intervals. Trust the RMSE over sigma."


def flight_rows(summary: Record) -> Iterator[tuple[str, str]]:
    """Give the ground resolution, the overlap, the reprojection error and the lenses of the latest photographs."""
    source = next((each for each in reversed(summary.get("sources", [])) if "flight" in each), None)
    if source is None:
        return
    flight = source["flight"]
    yield "Ground resolution (GSD)", f"{flight['ground_resolution']:.3g} {summary.get('unit') or 'units'} for a pixel"
    overlaps = [
        f"{flight[key]:.0%} {key.partition('_')[0]}" for key in ("forward_overlap", "side_overlap") if key in flight
    ]
    yield "Overlap", f"{', '.join(overlaps)}; a point is in {flight['photographs_per_point']:.0f} photographs"
    error = source.get("reprojection_error") or source.get("poses_refined", {}).get("misfit_after")
    yield "Reprojection error", f"{error:.2f} pixels" if error else "not measured, as the poses were given"
    estimates = {each["focal"]: each["sigma"] for each in source.get("lenses", [])}
    for lens in flight["lenses"]:
        sigma = f" ± {estimates[lens['focal']]:.1f}" if lens["focal"] in estimates else ""
        terms = zip(("k1", "k2", "p1", "p2", "k3"), lens["distortion"], strict=True)
        parts = [
            f"focal length {lens['focal']:.1f}{sigma} pixels",
            "principal point {:.1f}, {:.1f}".format(*lens["centre"]),
        ]
        yield "Lens", ", ".join([*parts, *(f"{name} {value:.3g}" for name, value in terms if value)])
