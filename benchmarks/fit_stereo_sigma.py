"""Fit the weights of the stereo camera's match-quality model.

    python benchmarks/fit_stereo_sigma.py SCENE...

Each scene is a Middlebury folder with im0.png, im1.png and disp0GT.pfm. The model is the 95th
percentile of the log error, linear in the quality terms: a quantile regression.
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.optimize import minimize

import surfrec
from surfrec.cameras._matching.quality import WEIGHTS

LEVEL = 0.95


def scene(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quality terms, the posterior's error, and its variance without the shared part."""
    left, right, truth = (
        np.array(Image.open(folder / name)) for name in ("im0.png", "im1.png", "disp0GT.pfm")
    )
    camera = surfrec.cameras.Stereo(left, right)
    surface = surfrec.reconstruct(camera)
    known = np.isfinite(truth)
    pick = np.random.default_rng(0).choice(known.sum(), 50_000)
    terms = np.column_stack([term[known][pick] for _, term in camera._match()[2]])
    own = surface.sigma**2 - camera._matched.sigma**2
    return terms.astype(float), np.abs(surface.mean - truth)[known][pick], own[known][pick].clip(0)


def fit(scenes: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
    terms, error, own = map(np.concatenate, zip(*scenes, strict=True))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        shared = np.exp(2 * terms @ weights)
        excess = np.log(error + 1e-9) - np.log(1.96) - np.log(shared + own) / 2
        slope = LEVEL - (excess < 0)
        return float(np.mean(slope * excess)), -terms.T @ (slope * shared / (shared + own)) / len(error)

    return minimize(loss, np.array(list(WEIGHTS.values())), jac=True, method="BFGS").x


if __name__ == "__main__":
    scenes = {Path(name).name: scene(Path(name)) for name in sys.argv[1:]}
    for name, (terms, error, own) in scenes.items():
        others = fit([each for other, each in scenes.items() if other != name])
        covered = np.mean(error <= 1.96 * np.sqrt(np.exp(2 * terms @ others) + own))
        print(f"{name}: {covered:.1%} covered when fitted on the other scenes")
    print("WEIGHTS =", dict(zip(WEIGHTS, fit(list(scenes.values())).round(3).tolist(), strict=True)))
