"""Check that each of photometric stereo's corrections lowers the error of the normals on average.

    python benchmarks/light_corrections.py CACHE

It takes the objects that `lights.py` judges, and gentle reliefs under exact and under wrong lamps. Each row leaves one
correction out, and the last is the best of five classical estimates, chosen for each object with its truth.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from lights import FITTED_OBJECTS, cameras_of
from lit_objects import gentle_relief, lit_object

import surfrec
from surfrec.cameras import Photometric
from surfrec.cameras.reflectance import brdf, photometric_stereo

WITHOUT = {  # what to replace, to leave a correction out
    "all corrections": None,
    "without each lamp's": (photometric_stereo, "LAMPS_TO_REFINE", 1000),
    "without the lamps' matrix": (photometric_stereo, "find_distortion", lambda *_: (np.eye(3), np.zeros((0, 3, 3)))),
    "without the material": (brdf, "_LIGHTS_FOR_TONE", 1000),
    "without bounced light": (photometric_stereo, "albedo_scale", lambda *_: 0.0),
}
RANKS = ((0, 1), (0.2, 0.8), (0.4, 0.6), (0.1, 0.5), (0.3, 0.7))  # of brightness, which least squares keeps
SUBJECTS = [
    *(("objects", seed) for seed in range(FITTED_OBJECTS, 35)),
    *((kind, seed) for kind in ("reliefs, exact lamps", "reliefs, wrong lamps") for seed in range(100, 115)),
]


def errors_of(cache: Path, kind: str, seed: int) -> list[float]:
    warnings.simplefilter("ignore", surfrec.SurfrecWarning)
    subject = lit_object(seed, cache) if kind == "objects" else gentle_relief(seed)
    is_exact, inside = "exact" in kind, np.isfinite(subject.heights)
    make = (
        partial(Photometric, subject.images, subject.lights) if is_exact else cameras_of(subject, seed)["photographs"]
    )

    def degrees(normals: np.ndarray) -> float:
        return np.degrees(np.nanmean(np.arccos(np.sum(normals * subject.normals[inside], axis=1).clip(-1, 1))))

    errors = []
    for replaced in WITHOUT.values():
        with mock.patch.object(*replaced) if replaced else nullcontext():
            errors.append(degrees(make()._found.calibration.field.normals[inside]))
    camera = make()
    grey = np.array([image[inside].mean(axis=1) for image in camera._photographs.images]).T
    return [*errors, min(degrees(least_squares(grey, camera.lights, *ranks)) for ranks in RANKS)]


def least_squares(grey: np.ndarray, lights: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    rank = grey.argsort(axis=1).argsort(axis=1) / (len(lights) - 1)
    weighted = ((((rank >= lowest) & (rank <= highest)) + 1e-6)[..., None] * lights).swapaxes(1, 2)
    scaled = np.linalg.solve(weighted @ lights, weighted @ grey[..., None])[..., 0]
    return scaled / np.linalg.norm(scaled, axis=1, keepdims=True).clip(1e-30)


if __name__ == "__main__":
    kinds, seeds = zip(*SUBJECTS, strict=True)
    with ProcessPoolExecutor(2) as pool:
        table = np.array(list(pool.map(partial(errors_of, Path(sys.argv[1])), kinds, seeds)))
    for name, errors in zip([*WITHOUT, "classical"], table.T, strict=True):
        print(f"{name:26}", *(f"{kind} {errors[np.equal(kinds, kind)].mean():5.2f}°" for kind in dict.fromkeys(kinds)))
