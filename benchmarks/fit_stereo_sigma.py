"""Judge the stereo matcher, and fit its model of match quality.

    python benchmarks/fit_stereo_sigma.py [--write] SCENE...

Each scene is a folder with im0.png, im1.png and disp0GT.pfm, or KITTI's disp0GT.png. It is used as it is, smaller,
larger and noisier. Log sigma is fitted to a high quantile of the errors. Each scene's figures are those of a fit
without any scene of its place, which the start of the folder's name tells. `--write` stores a fit to all scenes in the
package.
"""

import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

import surfrec
from surfrec.cameras.mvs.costs import grey_of
from surfrec.cameras.uncertainty.stereo_sigma import NETWORK_FILE, ConfidenceFeatures, Network

LEVEL = 0.9  # the quantile that is fitted. Higher ones rank the errors less well in scenes that are left out
COVERAGE = 0.96  # to which sigma is then scaled; those scenes lose about 1% of it
HIDDEN, DECAY = 12, 1.5e-3
STEPS, BATCH = 2000, 2048


class Pixels(NamedTuple):
    signs: np.ndarray
    error: np.ndarray
    rest: np.ndarray  # the variance that the filter adds


def variants(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    left, right = (Image.open(folder / name) for name in ("im0.png", "im1.png"))
    truth = np.array(Image.open(path := min(folder.glob("disp0GT.p*"))), np.float32)
    truth = np.where(truth > 0, truth / 256, np.nan) if path.suffix == ".png" else truth
    yield "as it is", np.array(left), np.array(right), truth
    for name, scale in (("smaller", 0.55), ("larger", 2.0)):
        size = round(left.width * scale), round(left.height * scale)
        images = (np.array(image.resize(size, Image.Resampling.LANCZOS)) for image in (left, right))
        yield (
            name,
            *images,
            np.array(Image.fromarray(truth).resize(size, Image.Resampling.NEAREST)) * size[0] / left.width,
        )
    rng = np.random.default_rng(0)
    yield "noisier", *(rng.normal(image.convert("L"), 3)[::-1] for image in (left, right)), truth[::-1]


def sample_pixels(left: np.ndarray, right: np.ndarray, truth: np.ndarray, count: int) -> Pixels:
    camera = surfrec.cameras.Stereo(left, right)
    match = camera._match()
    camera._match = lambda: match  # so that it is not matched twice
    surface = surfrec.reconstruct(camera)
    pick = np.random.default_rng(0).choice(np.flatnonzero(np.isfinite(truth)), count)
    signs = ConfidenceFeatures(match.finest.refined, grey_of(match.finest.colours))
    rest = (surface.sigma**2 - camera._matched.sigma**2).clip(0)
    signs = np.hstack([signs.in_rows(rows) for rows in signs.bands])
    return Pixels(signs[:, pick], np.abs(surface.mean - truth).ravel()[pick], rest.ravel()[pick])


def fit(samples: list[Pixels]) -> Network:
    """Minimize the pinball loss of the logarithms, by Adam (Kingma and Ba 2015)."""
    signs, error, rest = (np.hstack(part).astype(np.float32) for part in zip(*samples, strict=True))
    lowest, highest = np.percentile(signs, [0.1, 99.9], axis=1)
    middle, spread = signs.mean(axis=1), signs.std(axis=1)
    standard = np.column_stack([(signs.T.clip(lowest, highest) - middle) / spread, np.ones(len(error))])
    target, rng = np.log(error / 1.96 + 1e-6), np.random.default_rng(0)
    inner, outer = rng.normal(0, 0.15, (standard.shape[1], 1 + HIDDEN)), rng.normal(0, 0.15, HIDDEN)
    averages = [np.zeros((2, *part.shape)) for part in (inner, outer)]
    for step in range(STEPS):
        batch = rng.integers(len(error), size=BATCH)
        hidden = standard[batch] @ inner
        active = np.maximum(hidden[:, 1:], 0)
        shared = np.exp(2 * (hidden[:, 0] + active @ outer).clip(max=10))
        total = rest[batch] + shared
        slope = ((target[batch] < np.log(total) / 2) - LEVEL) * shared / total / BATCH
        by_hidden = slope[:, None] * np.column_stack([np.ones(BATCH), (active > 0) * outer])
        gradients = standard[batch].T @ by_hidden, slope @ active + DECAY * outer
        gradients[0][:-1] += DECAY * inner[:-1]
        for part, gradient, (mean, square) in zip((inner, outer), gradients, averages, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            part -= 0.02 * (1 - step / STEPS) * mean / (np.sqrt(square) + 1e-8)
    weights = inner[:-1].T / spread
    network = Network(lowest, highest, weights, inner[-1] - weights @ middle, outer)
    needed = np.sqrt(((error / 1.96) ** 2 - rest).clip(0)) / np.exp(network(signs))
    network.bias[0] += np.log(np.quantile(needed, COVERAGE))
    return network


def figures(pixels: Pixels, network: Network) -> tuple[float, float, float]:
    """Return the coverage, the median half-width, and the mean error of the surest 80% over that of all."""
    sigma = np.sqrt(np.exp(2 * network(pixels.signs)) + pixels.rest)
    surest = pixels.error[sigma <= np.quantile(sigma, 0.8)]
    return np.mean(pixels.error <= 1.96 * sigma), 1.96 * np.median(sigma), surest.mean() / pixels.error.mean()


def read_scenes(folders: list[Path]) -> dict[tuple[str, str], Pixels]:
    return {
        (folder.name, kind): sample_pixels(*pair, 30_000 if kind == "as it is" else 7000)
        for folder in folders
        for kind, *pair in variants(folder)
    }


def judge(scenes: dict[tuple[str, str], Pixels]) -> dict[tuple[str, str], tuple[float, float, float]]:
    places = {key: re.split(r"[_\d]", key[0])[0] for key in scenes}
    fits = {place: fit([scenes[key] for key in scenes if places[key] != place]) for place in set(places.values())}
    return {key: figures(pixels, fits[places[key]]) for key, pixels in scenes.items()}


if __name__ == "__main__":
    scenes = read_scenes([Path(name) for name in sys.argv[1:] if name != "--write"])
    for (name, kind), (covered, halfwidth, surest) in judge(scenes).items():
        error = scenes[name, kind].error.mean()
        print(f"{name}, {kind}: mean error {error:.2f}, {covered:.1%} within ±{halfwidth:.2f}, surest {surest:.2f}")
    if "--write" in sys.argv:
        parts = {
            name: part.astype(float).round(4).tolist() for name, part in fit(list(scenes.values()))._asdict().items()
        }
        NETWORK_FILE.write_text(json.dumps(parts) + "\n")
