"""Generated focus stacks: rough and stepped surfaces with blank patches, under several lenses and sensors.

python benchmarks/stacks.py                  # accuracy and coverage, on stacks that no constant has seen
python benchmarks/stacks.py --fit FOLDER...  # the factors of cameras/focus/focus_sigma.py

The fit takes other generated stacks, and folders of frames with their true heights, in frames, in `heights.npy`.
It also prints each folder's coverage when that one is left out.
"""

import sys
import warnings

import numpy as np
from fitting import fit_factors
from scipy import ndimage

from surfrec import Grid, SurfrecWarning, io, reconstruct
from surfrec.cameras import FocusStack, render
from surfrec.cameras.defocus.focus_curves import curves_of
from surfrec.cameras.defocus.peaks import find_peaks
from surfrec.cameras.uncertainty import focus_sigma
from surfrec.priors import Exponential, Matern

COVERAGE = 0.94  # less than 95%, since the truth of a rendered stack errs too


def stack(seed: int, side: int = 256) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the frames, and the true heights in frames. Odd seeds have terraces, some of them blank, or a mesh."""
    rng, grid = np.random.default_rng(seed), Grid((side, side))
    count, softness = int(rng.choice([12, 24, 48])), rng.uniform(0.4, 1.4)
    heights = Matern(1, rng.uniform(20, 80), rng.uniform(1, 1.5)).sample(grid, seed=rng)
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
    heights = 2 + (count - 5) * (heights - heights.min()) / np.ptp(heights)

    blur, noise = softness * rng.uniform(8, 24) / count + 0.1, rng.uniform(0.002, 0.012)
    frames = [ndimage.gaussian_filter(render.focused(heights, paint, k, blur), softness) for k in range(count)]
    return [
        (255 * (each + noise * rng.normal(size=grid.shape))).clip(0, 255).astype(np.uint8) for each in frames
    ], heights


def judged(camera: FocusStack, truth: np.ndarray) -> dict[str, np.ndarray]:
    surface, optics = reconstruct(camera), camera._optics
    inside = surface.grid.inside & (truth >= 1) & (truth <= len(camera._images) - 2)
    curves = curves_of(camera._frames, optics, np.s_[0 : truth.shape[0], 0 : truth.shape[1]])
    peaks, stride = find_peaks(curves, optics), curves.stride
    signs = focus_sigma.confidence_features(peaks, optics.relief / stride, round(optics.detail))
    signs, sigma = stride * signs[:, inside], surface.sigma[inside]
    rest = (sigma**2 - focus_sigma.FEATURE_WEIGHTS**2 @ signs**2).clip(1e-6)
    return {"error": abs(surface.mean - truth)[inside], "sigma": sigma, "signs": signs, "rest": rest}


def generated(seed: int) -> dict[str, np.ndarray]:
    frames, truth = stack(seed)
    return judged(FocusStack(frames), truth)


def fit(folders: list[str]) -> None:
    given = {folder: judged(io.read_focus(folder), np.load(f"{folder}/heights.npy")) for folder in folders}
    made = [generated(seed) for seed in range(6)]
    print(fit_factors([*made, *given.values()], COVERAGE).round(2))
    for folder, scene in given.items():
        factors = fit_factors([*made, *(each for each in given.values() if each is not scene)], COVERAGE)
        sigma = np.sqrt(scene["rest"] + factors**2 @ scene["signs"] ** 2)
        print(f"{folder}: coverage {np.mean(scene['error'] < 1.96 * sigma):.1%}, median sigma {np.median(sigma):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", SurfrecWarning)
    if sys.argv[1:2] == ["--fit"]:
        fit(sys.argv[2:])
    else:
        for seed in range(20, 30):
            error, sigma, *_ = generated(seed).values()
            print(
                f"{'terraces' if seed % 2 else 'rough'}: median error {np.median(error):.2f} frames, "
                f"coverage {np.mean(error < 1.96 * sigma):.1%}, median sigma {np.median(sigma):.2f}"
            )
