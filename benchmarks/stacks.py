"""Generated focus stacks: rough and stepped surfaces with blank patches, under several lenses and sensors.

    python benchmarks/stacks.py

It prints the errors and the coverage on stacks that no constant has seen.
"""

import warnings

import numpy as np
from scipy import ndimage

from surfrec import Grid, SurfrecWarning, reconstruct
from surfrec.cameras import FocusStack, render
from surfrec.priors import Exponential, Matern


def stack(seed: int, side: int = 256, *, is_smooth: bool = False) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the frames, and the true heights in frames. Odd seeds have terraces, some of them blank, or a mesh."""
    rng, grid = np.random.default_rng(seed), Grid((side, side))
    count, softness = int(rng.choice([12, 24, 48])), rng.uniform(0.4, 1.4)
    heights = Matern(1, rng.uniform(20, 80), rng.uniform(1, 1.5) + 1.5 * is_smooth).sample(grid, seed=rng)
    paint = 0.4 * np.exp(rng.uniform(0.1, 0.3) * Exponential(1, rng.uniform(1, 4)).sample(grid, seed=rng))
    for _ in range(6 * (seed % 2)):
        down, across = np.indices(grid.shape) - rng.uniform(0, side, (2, 1, 1))
        inside = np.hypot(down, across * rng.uniform(0.5, 2)) < side * rng.uniform(0.06, 0.2)
        heights[inside] = 0.3 * heights[inside] + rng.uniform(1, 6)
        paint[inside] = rng.uniform(0.15, 0.7) * (paint[inside] / 0.4) ** rng.choice([0, 0.3, 1])
    if seed % 4 == 3:  # a mesh
        down, across = np.indices(grid.shape)
        is_wire = (np.minimum((down + across) % 14, (down - across) % 14) < 4) & (down > 0.6 * side)
        heights[is_wire], paint[is_wire] = heights.mean() + 2, 0.3 * paint[is_wire]
        if seed % 8 == 7:  # it is bright and tangled, before a dim ground that lies far behind it
            is_behind = (down > 0.6 * side) & (np.abs(Matern(1, 5, 3).sample(grid, seed=rng)) > 0.5)
            heights[down > 0.6 * side], paint[down > 0.6 * side] = heights.max(), rng.uniform(0.3, 0.6)
            heights[is_behind], paint[is_behind] = heights.max() - rng.uniform(0.2, 0.6) * np.ptp(heights), 0.1
    heights = 2 + (count - 5) * (heights - heights.min()) / np.ptp(heights)

    blur, noise = softness * rng.uniform(8, 24) / count + 0.1, rng.uniform(0.002, 0.012)
    frames = [ndimage.gaussian_filter(render.focused(heights, paint, k, blur), softness) for k in range(count)]
    return [
        (255 * (each + noise * rng.normal(size=grid.shape))).clip(0, 255).astype(np.uint8) for each in frames
    ], heights


if __name__ == "__main__":
    warnings.simplefilter("ignore", SurfrecWarning)
    for seed in range(40, 50):
        frames, truth = stack(seed)
        surface = reconstruct(FocusStack(frames))
        error, sigma = np.abs(surface.mean - truth)[surface.grid.inside], surface.sigma[surface.grid.inside]
        print(
            f"{'terraces' if seed % 2 else 'rough'}: median error {np.median(error):.2f} frames, "
            f"coverage {np.mean(error < 1.96 * sigma):.1%}, median sigma {np.median(sigma):.2f}"
        )
