"""The accuracy of `MultiView` on the scenes of `staged_scenes.py`, by the kind of thing that is seen.

    python benchmarks/photographs.py [--seed N] [SCENE ...]

A solid is judged along rays from three of the views, and a map in its cells. Errors count in pixel widths on the
subject. A ray is wrong if it is off by over four, or meets nothing.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation
from staged_scenes import SHAPE, Stage, carving, cast, looking, park, photograph, room, still_life

import surfrec
from surfrec import Pinhole
from surfrec.cameras import MultiView

WRONG = 4.0  # pixel widths
RAYS = 3000  # from each of three views


class Trial(NamedTuple):
    make: Callable[[np.random.Generator], Stage]
    is_map: bool = False
    pose_error: float = 0.0  # pixels, from the rotation and from the position alike


TRIALS = {
    "room": Trial(room),
    "shaky room": Trial(partial(room, shake=0.7), pose_error=0.8),
    "still life": Trial(still_life),
    "carving": Trial(carving),
    "carving map": Trial(carving, is_map=True),
    "crisp map": Trial(partial(carving, blur=0.3, noise=0.8), is_map=True),
    "blurred map": Trial(partial(carving, blur=1.2), is_map=True),
    "misposed map": Trial(carving, is_map=True, pose_error=0.8),
    "park": Trial(park, is_map=True),
    "windy wood": Trial(partial(park, wind=0.15, has_wood=True), is_map=True),
}


class Judged(NamedTuple):
    """For each ray or cell. `error` is infinite where there is no surface, and `part` is the number of the true one."""

    error: np.ndarray
    sigma: np.ndarray
    support: np.ndarray
    part: np.ndarray


def misposed(camera: Pinhole, pixels: float, distance: float, rng: np.random.Generator) -> Pinhole:
    change, angle = np.eye(4), pixels / camera.matrix[0, 0]
    change[:3] = np.column_stack([Rotation.from_rotvec(rng.normal(0, angle, 3)).as_matrix(), np.zeros(3)])
    change[:3, 3] = rng.normal(0, angle * distance, 3)
    return replace(camera, pose=camera.pose @ change)


def judge_solid(stage: Stage, camera: MultiView) -> Judged:
    import pyvista

    solid, found = surfrec.Solid().update(camera), []
    mesh = pyvista.PolyData.from_regular_faces(solid.vertices, solid.faces)
    for view in stage.cameras[1 :: len(stage.cameras) // 3][:3]:
        depth, part = cast(stage, view, SHAPE)
        inner = np.argwhere(np.isfinite(depth[20:-20, 40:-40])) + np.array([20, 40])
        row, column = np.random.default_rng(0).permutation(inner)[:RAYS].T
        for target, own in zip(view.unproject(column, row, depth[row, column]), part[row, column], strict=True):
            hits, faces = mesh.ray_trace(view.centre, 1.5 * target - 0.5 * view.centre, first_point=True)
            pixel = np.linalg.norm(target - view.centre) / view.matrix[0, 0]
            if not len(faces):
                found.append((np.inf, 0, 0, own))
                continue
            corner = solid.faces[faces[0], 0]
            cosine = abs(solid.normals[corner] @ (target - view.centre)) / np.linalg.norm(target - view.centre)
            sigma = solid.sigma[corner] / max(cosine, 0.2)
            found.append((np.linalg.norm(hits - target) / pixel, sigma / pixel, solid.support[corner], own))
    error, sigma, support, part = np.transpose(found)
    return Judged(error, sigma, support, part.astype(int))


def judge_map(stage: Stage, camera: MultiView) -> Judged:
    """The cells are one matched pixel wide, as they are for large photographs."""
    eye = stage.cameras[0]
    pixel, far = eye.centre[2] / eye.matrix[0, 0], 1e4 * eye.centre[2]
    surface = surfrec.reconstruct(camera, grid=camera.grid_with(pixel))
    above = looking((0, 0, far), (0, 0, 0), far / pixel, (0, 1, 0))
    depth, part = cast(stage, above, SHAPE)
    row, column = np.indices(SHAPE)[:, 30:-30, 60:-60].reshape(2, -1)
    x, y, z = above.unproject(column, row, depth[row, column]).T
    cells = tuple(np.rint(surface.grid.indices(x, y)).astype(int).clip(0, np.c_[list(surface.grid.shape)] - 1))
    heights = map_coordinates(surface.mean, surface.grid.indices(x, y), order=1, cval=np.nan)
    error = np.nan_to_num(np.abs(heights - z), nan=np.inf)
    return Judged(error / pixel, surface.sigma[cells] / pixel, surface.support[cells], part[row, column])


def report(name: str, stage: Stage, judged: Judged, seconds: float) -> None:
    labels = np.array([part.label for part in (*stage.parts, stage.ground)])[judged.part]
    print(f"{name}: {seconds:.1f} s")
    for label in ["all", *np.unique(labels)] if len(set(labels)) > 1 else ["all"]:
        error, sigma, support, _ = (each[(labels == label) | (label == "all")] for each in judged)
        is_hit = np.isfinite(error)
        print(
            f"  {label:8} wrong {np.mean(error > WRONG):6.1%}, missed {np.mean(~is_hit):6.1%}, "
            f"median {np.median(error):6.3f}, mean {error.clip(max=5 * WRONG).mean():6.3f}, "
            f"in 1.96 sigma {np.mean(error[is_hit] < 1.96 * sigma[is_hit]):6.1%}, "
            f"sigma {np.median(sigma[is_hit]):5.2f}, with support {np.mean(support > 0):6.1%}"
        )


def photographs_of(name: str, seed: int) -> tuple[Stage, list[np.ndarray], list[Pinhole]]:
    rng, trial = np.random.default_rng(seed), TRIALS[name]
    stage = trial.make(rng)
    images = [photograph(stage, camera, rng) for camera in stage.cameras]
    distance = float(np.median(cast(stage, stage.cameras[0], SHAPE)[0]))
    return stage, images, [misposed(camera, trial.pose_error, distance, rng) for camera in stage.cameras]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=list(TRIALS))
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    warnings.simplefilter("ignore", surfrec.SurfrecWarning)
    for name in asked.scenes:
        stage, images, cameras = photographs_of(name, asked.seed)
        start, camera = time.perf_counter(), MultiView(images, cameras, upright=True, check=False)
        judged = (judge_map if TRIALS[name].is_map else judge_solid)(stage, camera)
        report(name, stage, judged, time.perf_counter() - start)


if __name__ == "__main__":
    main()
