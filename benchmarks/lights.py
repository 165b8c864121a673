"""Errors and coverage of shape from light, on path-traced objects of many shapes and finishes.

    python benchmarks/lights.py CACHE [--objects 21 35]

It needs `pip install ".[peers]"`. An object takes ten seconds to render, and is kept in CACHE. The default objects were
left out of the choice of constants and of the fit of sigma.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from lit_objects import LitObject, lit_object
from scipy import ndimage

import surfrec
from surfrec.cameras import Normals, Photometric

FITTED_OBJECTS = 21  # the first ones, on which constants were chosen and sigma was fitted
Cameras = dict[str, Callable[[], surfrec.Camera]]


def cameras_of(subject: LitObject, seed: int) -> Cameras:
    """Lamps are 0.7° and 2% off what is stated, a third of the rooms have ambient light, and the sensor has noise."""
    rng, mask = np.random.default_rng(seed), np.isfinite(subject.heights)
    lights = rng.normal(subject.lights, 0.012)
    images = subject.images * rng.normal(1, 0.02, (len(lights), 1, 1, 1)) + rng.choice([0, 0, 0.02]) * subject.ambient
    images *= 0.6 / np.percentile(images[:, mask], 99)
    images = (65535 * rng.normal(images, np.sqrt(0.001**2 + 0.004**2 * images)).clip(0, 1)).astype(np.uint16)
    length = (3, 12, 6, 20)[seed % 4]
    error = ndimage.gaussian_filter(rng.normal(size=subject.normals.shape), (length, length, 0))
    estimated = subject.normals + np.radians((2, 4, 8)[seed % 3]) * error / error.std()
    return {
        "photographs": lambda: Photometric(images, lights, mask),
        "photographs without lights": lambda: Photometric(images, None, mask),
        "true normals": lambda: Normals(subject.normals, mask),
        "normals with smooth errors": lambda: Normals(estimated, mask),
    }


def judge(surface: surfrec.Surface, subject: LitObject) -> list[float]:
    """Return the mean errors in degrees and in pixels, the coverage, and the median sigma over the mean error."""
    known = np.isfinite(surface.mean + subject.heights)
    error, sigma = (surface.mean - subject.heights)[known], surface.sigma[known]
    error = np.abs(error - error.mean())
    cosines = np.sum(surface.layers["normals"] * subject.normals, axis=2).clip(-1, 1)
    return [
        np.degrees(np.nanmean(np.arccos(cosines))),
        error.mean(),
        np.mean(error < 1.96 * sigma),
        np.median(sigma) / error.mean(),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--objects", type=int, nargs=2, default=(FITTED_OBJECTS, 35), metavar=("FIRST", "END"))
    arguments, figures = parser.parse_args(), {}
    warnings.simplefilter("ignore", surfrec.SurfrecWarning)
    line = "{:5.1f}°, {:5.2f} px, coverage {:4.0%}, sigma / error {:4.1f}"
    for seed in range(*arguments.objects):
        subject = lit_object(seed, arguments.cache)
        for kind, camera in cameras_of(subject, seed).items():
            try:
                found = judge(surfrec.reconstruct(camera()), subject)
            except surfrec.InputError as refusal:
                print(f"{seed} {subject.name:26} {kind:27} refused: {refusal}")
                continue
            figures.setdefault(kind, []).append(found)
            print(f"{seed} {subject.name:26} {kind:27}", line.format(*found), flush=True)
    for kind, rows in figures.items():
        angles, errors, coverages, widths = np.transpose(rows)
        typical = line.format(np.median(angles), np.median(errors), coverages.mean(), np.median(widths))
        print(f"{kind}: {typical}; least coverage {coverages.min():.0%}")
