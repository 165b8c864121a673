"""Accuracy and coverage of `Satellite` on generated towns.

    python benchmarks/orbits.py

No constant has seen these towns.
"""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from scipy import ndimage
from towns import town

import surfrec

KINDS = [(2, True), (3, True), (5, True), (2, False), (3, False)]  # how many views, and whether of several dates
BORDER = 16  # metres, which not all views see


def judged(seed: int) -> dict[str, np.ndarray]:
    """Return rasters on the cells with a truth, after the shift that fits best."""
    views, dates = KINDS[seed % len(KINDS)]
    made = town(seed, views, dates=dates, pixel=0.35 if dates else 0.5)
    grid = made.grid.with_cell(0.5 if dates else 1.0)
    camera = surfrec.cameras.Satellite(made.images, made.models, grid=grid)
    surface, cell = surfrec.reconstruct(camera), grid.cell[0]
    truth, rim = grid.nearest(made.grid, made.heights, np.nan), int(BORDER / cell)
    cells = np.array(np.nonzero(np.isfinite(truth[rim:-rim, rim:-rim]))) + rim

    def error_at(shift: np.ndarray, stride: int = 1) -> np.ndarray:
        some = cells[:, ::stride]
        error = ndimage.map_coordinates(surface.mean, some + shift[:, None], order=1) - truth[tuple(some)]
        return error - np.median(error)

    shift = np.zeros(2)
    for steps in (range(-14, 15, 2), np.arange(-4, 5) / 4):
        shift = min(
            (shift + step for step in product(steps, repeat=2)), key=lambda s: abs(error_at(s, 9)).clip(0, 3).mean()
        )
    moved = tuple(np.rint(cells + shift[:, None]).astype(int))
    return {"error": abs(error_at(shift)), "sigma": surface.shape_sigma[moved], "seen": surface.support[moved] > 0}


def towns(seeds: range) -> Iterator[dict[str, np.ndarray]]:
    with ProcessPoolExecutor(2) as pool:
        yield from pool.map(judged, seeds)


if __name__ == "__main__":
    for (views, dates), each in zip(KINDS, towns(range(10, 15)), strict=True):
        error, sigma = each["error"], each["sigma"]
        print(
            f"{views} views of {'several dates' if dates else 'one pass'}: {np.mean(error < 1):.0%} within 1 m, "
            f"NMAD {1.4826 * np.median(error):.2f}, measured {each['seen'].mean():.0%}, "
            f"coverage {np.mean(error < 1.96 * sigma):.1%}, median sigma {np.median(sigma):.2f}"
        )
