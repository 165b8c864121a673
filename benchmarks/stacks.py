"""Generated focus stacks: rough and stepped surfaces with blank patches, under several lenses and sensors."""

import numpy as np
from scipy import ndimage

from surfrec import Grid
from surfrec.cameras import render
from surfrec.priors import Exponential, Matern


def stack(seed: int, side: int = 256) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the frames, and the true heights in frames. Odd seeds have terraces, of which some are blank."""
    rng, grid = np.random.default_rng(seed), Grid((side, side))
    count, softness = int(rng.choice([12, 24, 48])), rng.uniform(0.4, 1.4)
    heights = Matern(1, rng.uniform(20, 80), rng.uniform(1, 1.5)).sample(grid, seed=rng)
    paint = 0.4 * np.exp(rng.uniform(0.1, 0.3) * Exponential(1, rng.uniform(1, 4)).sample(grid, seed=rng))
    for _ in range(6 * (seed % 2)):
        down, across = np.indices(grid.shape) - rng.uniform(0, side, (2, 1, 1))
        inside = np.hypot(down, across * rng.uniform(0.5, 2)) < side * rng.uniform(0.06, 0.2)
        heights[inside] = 0.3 * heights[inside] + rng.uniform(1, 6)
        paint[inside] = rng.uniform(0.15, 0.7) * (paint[inside] / 0.4) ** rng.choice([0, 0.3, 1])
    heights = 2 + (count - 5) * (heights - heights.min()) / np.ptp(heights)

    blur, noise = softness * rng.uniform(8, 24) / count + 0.1, rng.uniform(0.002, 0.012)
    frames = [ndimage.gaussian_filter(render.focused(heights, paint, k, blur), softness) for k in range(count)]
    return [
        (255 * (each + noise * rng.normal(size=grid.shape))).clip(0, 255).astype(np.uint8) for each in frames
    ], heights
