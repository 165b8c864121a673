"""Fit the weights of the stereo camera's match-quality model.

    python benchmarks/fit_stereo_sigma.py SCENE...

Each scene is a Middlebury folder with im0.png, im1.png and disp0GT.pfm. The expected error
is fitted by gamma regression on the quality terms, and then scaled so that 95% of errors are covered.
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.optimize import brentq

import surfrec
from surfrec.cameras.matching.quality import WEIGHTS

LEVEL = 0.95


def scene(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quality terms, the posterior's error, and its variance without the shared part."""
    left, right, truth = (np.array(Image.open(folder / name)) for name in ("im0.png", "im1.png", "disp0GT.pfm"))
    camera = surfrec.cameras.Stereo(left, right)
    surface = surfrec.reconstruct(camera)
    known = np.isfinite(truth)
    pick = np.random.default_rng(0).choice(known.sum(), 50_000)
    terms = np.column_stack([term[known][pick] for _, term in camera._match()[2]])
    own = surface.sigma**2 - camera._matched.sigma**2
    return terms.astype(float), np.abs(surface.mean - truth)[known][pick], own[known][pick].clip(0)


def fit(scenes: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
    terms, error, own = map(np.concatenate, zip(*scenes, strict=True))
    weights = np.linalg.lstsq(terms, np.log(error + 0.2))[0]
    for _ in range(60):  # Fisher scoring
        weights += 0.5 * np.linalg.lstsq(terms, (error * np.exp(-terms @ weights) - 1).clip(max=60))[0]
    expected = np.exp(terms @ weights)
    shift = brentq(lambda k: np.mean(error <= 1.96 * np.sqrt(own + (np.exp(k) * expected) ** 2)) - LEVEL, -5, 5)
    return weights + shift * np.eye(len(weights))[0]


if __name__ == "__main__":
    scenes = {Path(name).name: scene(Path(name)) for name in sys.argv[1:]}
    for name, (terms, error, own) in scenes.items():
        others = fit([each for other, each in scenes.items() if other != name])
        covered = np.mean(error <= 1.96 * np.sqrt(np.exp(2 * terms @ others) + own))
        print(f"{name}: {covered:.1%} covered when fitted on the other scenes")
    print("WEIGHTS =", dict(zip(WEIGHTS, fit(list(scenes.values())).round(3).tolist(), strict=True)))
