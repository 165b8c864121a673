"""Fit and judge the one model of sigma, for every camera.

    python benchmarks/fit_sigma.py CACHE [--real FOLDER] [--leave-out kind|scene] [--write] [CAMERA ...]

Each row of figures is from a fit without any scene of that kind, or else without that scene. `--write` stores a fit to
all scenes in the package. `sigma_scenes.py` tells how real scenes are laid out. Reconstructions are kept in CACHE:
clear a camera's folder there once its surface changes. It needs `pip install ".[peers]"`.
"""

import argparse
import json
import pickle
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from sigma_likelihood import Blocks, cell_sigma, fit
from sigma_samples import CELLS, HOOKS, Samples, record
from sigma_scenes import GENERATED, Scene, scenes_of

from surfrec.cameras.uncertainty.sigma_model import COEFFICIENTS, SigmaModel

FOLDS = 5  # in which single scenes are left out
REPORTED_SIDES = (16, 64)


def samples_of(camera: str, cache: Path, scene: Scene) -> Samples:
    path = cache / camera / f"{scene.name} {scene.variant}.pickle"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(record(camera, scene)))
    return Samples.of(camera, scene, pickle.loads(path.read_bytes()))


def folds_of(samples: list[Samples], leave_out: str) -> list[int]:
    """Return the number of the fit that each scene is left out of."""
    keys = [(each.scene.kind, each.scene.name if leave_out == "scene" else "") for each in samples]
    numbers = [sorted(set(keys)).index(key) for key in keys]
    return [number % FOLDS for number in numbers] if leave_out == "scene" else numbers


def left_out_fits(camera: str, samples: list[Samples], leave_out: str) -> list[SigmaModel]:
    """Return for each scene a model that was fitted without it."""
    folds = folds_of(samples, leave_out)
    fits = {
        fold: fit(camera, [each for each, own in zip(samples, folds, strict=True) if own != fold])
        for fold in set(folds)
    }
    return [fits[fold] for fold in folds]


def rows_of(camera: str, samples: list[Samples], models: list[SigmaModel]) -> Iterator[str]:
    """Give each real kind's figures, without the variants that were made of it, and those of all generated scenes."""
    by_kind: dict[str, list[tuple[Samples, SigmaModel]]] = {}
    for each, model in zip(samples, models, strict=True):
        if not each.scene.is_altered:
            by_kind.setdefault(GENERATED if GENERATED in each.scene.kind else each.scene.kind, []).append((each, model))
    for kind, judged in by_kind.items():
        cells = [np.abs(each.errors.error[:CELLS]) / cell_sigma(model, each) for each, model in judged]
        least = min(np.mean(each <= 1.96) for each in cells)
        row = f"{camera}, {kind} ({len(judged)}): cells {_figures(np.concatenate(cells))}, at least {least:.1%}"
        blocks = [(Blocks.of(camera, model, each), model) for each, model in judged]
        in_sigmas = np.concatenate([np.abs(each.error) / each.sigma(model) for each, model in blocks])
        sides = np.concatenate([each.sides for each, _ in judged])
        yield row + "".join(f"; {side}² {_figures(in_sigmas[sides == side])}" for side in REPORTED_SIDES)


def _figures(in_sigmas: np.ndarray) -> str:
    """Word the coverage, and the typical error over sigma, which is 1 for Gaussian errors and less for heavy tails."""
    return f"{np.mean(in_sigmas <= 1.96):.1%} at {np.median(in_sigmas) / 0.6745:.2f}" if len(in_sigmas) else "none"


def as_json(model: SigmaModel, samples: list[Samples]) -> str:
    def rounded(values: np.ndarray) -> list[float]:
        return np.round(values, 4).tolist()

    fitted_on: dict[str, dict] = {}
    for scene in (each.scene for each in samples):
        names = fitted_on.setdefault(scene.kind, {"credit": scene.credit, "scenes": []})["scenes"]
        names += [scene.name] * (scene.name not in names)
    columns = ["intercept", *model.confidence]
    rows = np.column_stack([model.intercepts, model.weights])
    sections = {
        "fitted_on": fitted_on,
        "limits": dict(zip(model.confidence, rounded(model.limits), strict=True)),
        "causes": {
            name: dict(zip(columns, rounded(row), strict=True)) for name, row in zip(model.causes, rows, strict=True)
        },
    }
    lines = [f' "tails": {model.tails:.3g}', f' "length": {model.length:.3g}', f' "common": {model.common:.2f}']
    for title, section in sections.items():  # one entry to a line, so that a new fit gives a readable diff
        entries = ",\n".join(f'  "{name}": {json.dumps(entry)}' for name, entry in section.items())
        lines.append(f' "{title}": {{\n{entries}\n }}' if entries else f' "{title}": {{}}')
    return "{\n" + ",\n".join(lines) + "\n}\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cache", type=Path)
    parser.add_argument("cameras", nargs="*", default=list(HOOKS), metavar="CAMERA", help=", ".join(HOOKS))
    parser.add_argument("--real", type=Path)
    parser.add_argument("--leave-out", choices=("kind", "scene"), default="kind")
    parser.add_argument("--write", action="store_true")
    asked = parser.parse_intermixed_args()
    for camera in asked.cameras:
        with ProcessPoolExecutor(2) as pool:  # new ones for each camera, which read the coefficients so far
            scenes = scenes_of(camera, asked.real, asked.cache)
            samples = list(pool.map(partial(samples_of, camera, asked.cache), scenes))
        print(*rows_of(camera, samples, left_out_fits(camera, samples, asked.leave_out)), sep="\n", flush=True)
        if asked.write:
            (COEFFICIENTS / f"{camera}.json").write_text(as_json(fit(camera, samples), samples))


if __name__ == "__main__":
    main()
