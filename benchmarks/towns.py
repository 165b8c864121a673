"""Generated towns and hills, seen from orbit on several dates: walls, trees, water, cars and moving shadows."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from surfrec import Grid
from surfrec.cameras import render
from surfrec.priors import Exponential, Matern


class Town(NamedTuple):
    grid: Grid
    heights: np.ndarray
    images: list[np.ndarray]
    models: list[dict[str, Any]]


def town(seed: int, views: int, *, dates: bool = True, pixel: float = 0.35, side: int = 640, hills: float = 3) -> Town:
    """Without `dates`, all views are of one pass, as in a stereo product."""
    rng = np.random.default_rng(seed)
    grid = Grid((side * 3 // 2,) * 2, pixel * 2 / 3, origin=(430_000, 3_350_000), crs="EPSG:32617")
    heights, albedo, is_tree, is_water, is_paved = _ground(rng, grid, hills)
    turn, change, images, models = rng.uniform(0, 360), dates * rng.uniform(0.07, 0.15), [], []
    for view in range(views):
        if dates or not view:
            texture = _on_a_date(rng, grid, heights, albedo, is_tree, is_paved, change)
        lean = np.linspace(-1, 1, views)[view] * 14
        satellite = (turn + 137 * view, rng.uniform(64, 85)) if dates else (turn + 180 * (lean < 0), 89 - abs(lean))
        waves = np.where(is_water, 0.04 + 0.01 * _field(rng, grid, 1), texture)
        fine, model = render.from_orbit(heights, grid, waves, satellite, pixel / 2)
        image = ndimage.gaussian_filter(fine, rng.uniform(1.0, 1.6))[::2, ::2] * rng.uniform(1200, 2000) + 80
        images.append(np.nan_to_num(image + 0.2 * np.sqrt(image) * rng.normal(size=image.shape)).astype(np.uint16))
        for axis in ("line", "samp"):
            model[f"{axis}_off"] = model[f"{axis}_off"] / 2 + rng.normal(0, 2 / pixel)
            model[f"{axis}_scale"] /= 2
        models.append(model | {"err_bias": 2.0})
    return Town(grid, np.where(is_water, np.nan, heights), images, models)


def _field(rng: np.random.Generator, grid: Grid, length: float) -> np.ndarray:
    return Exponential(1, length).sample(grid, seed=rng)


def _ground(rng: np.random.Generator, grid: Grid, hills: float) -> tuple[np.ndarray, ...]:
    size, turn = grid.shape[0] * grid.cell[0], rng.uniform(0, np.pi / 2)
    south, east = np.indices(grid.shape) * grid.cell[0]
    u, v = east * np.cos(turn) + south * np.sin(turn), south * np.cos(turn) - east * np.sin(turn)
    land = 100 + Matern(hills, 120, 1.5).sample(grid, seed=rng)
    is_water = np.hypot(east - size * rng.uniform(0.2, 0.8), 2 * (south - size * rng.uniform(0.2, 0.8))) < size / 9
    is_paved = (u % 70 < 9) | (v % 50 < 9)
    albedo = np.where(is_paved, 0.14 * np.exp(0.06 * _field(rng, grid, 2)), 0.2 * np.exp(0.2 * _field(rng, grid, 3)))
    albedo[is_paved & (np.abs(u % 70 - 4.5) < 0.15) & (v % 6 < 3)] = 0.5
    heights, is_free, stains = land.copy(), ~(is_water | is_paved), _field(rng, grid, 1.5)
    for _ in range(int(size**2 / 120)):
        at, (half_u, half_v) = tuple(rng.integers(len(land), size=2)), rng.uniform(4, 7, 2) * rng.choice([1, 1, 2, 3])
        across = np.abs(v - v[at]) / half_v
        if is_free[is_house := (np.abs(u - u[at]) < half_u) & (across < 1)].all():
            is_large = half_u > 7
            roof = rng.uniform(6, 28) + 1.2 * (stains > 1.8) if is_large else rng.uniform(3, 7) + 2.5 * (1 - across)
            heights[is_house] = (land[at] + roof)[is_house]
            albedo[is_house] = rng.uniform(0.1, 0.6) * np.exp(rng.uniform(0.01, 0.08) * stains[is_house])
            is_free &= ~is_house
    crowns = np.zeros(grid.shape)
    for row, column in rng.permutation(np.argwhere(is_free))[: int(size**2 / 500)]:
        away = np.hypot(south - south[row, 0], east - east[0, column]) / (radius := rng.uniform(2, 6))
        crowns = np.maximum(crowns, 2.5 * radius * np.sqrt((1 - away**2).clip(0)) * is_free)
    return heights + crowns * (1 + 0.04 * _field(rng, grid, 1)), albedo, crowns > 0, is_water, is_paved


def _on_a_date(
    rng: np.random.Generator,
    grid: Grid,
    heights: np.ndarray,
    albedo: np.ndarray,
    is_tree: np.ndarray,
    is_paved: np.ndarray,
    change: float,
) -> np.ndarray:
    """Return the ground's brightness, with that date's leaves, grass, cars and sun."""
    albedo = albedo * np.exp(change * np.where(is_paved, 0.4, 1) * _field(rng, grid, 2))
    albedo = np.where(is_tree, 0.12 * np.exp(0.3 * _field(rng, grid, 0.7)), albedo)
    for row, column in rng.permutation(np.argwhere(is_paved))[:60]:
        albedo[row : row + round(4.5 / grid.cell[0]), column : column + round(2 / grid.cell[0])] = rng.uniform(
            0.03, 0.7
        )
    return render.sunlit(heights, grid, (rng.uniform(130, 170), rng.uniform(35, 75)), albedo=albedo) + 0.2 * albedo
