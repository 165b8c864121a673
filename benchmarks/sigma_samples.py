"""Reconstruct a scene, and sample its errors and its features in single cells and in square blocks."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from sigma_scenes import Scene, Trial

import surfrec
from surfrec.cameras import satellite
from surfrec.cameras.defocus import height_map
from surfrec.cameras.mvs import posed_camera
from surfrec.cameras.uncertainty import normals_sigma, sigma_model, stereo_sigma
from surfrec.cameras.uncertainty.sigma_model import Features
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_terms import fixed_names, free_names
from surfrec.error_model import CAMERA_BIAS
from surfrec.solids.extraction import open_mesh
from surfrec.solids.mesh_measures import nearest_on
from surfrec.solids.topology import dot

CELLS = 6000  # of a scene
SIDES, BLOCKS, IN_BLOCK = (8, 16, 32, 64), 16, 128  # cells along a block, blocks of each side, and cells read in each
DRAWS = 24  # of the filter's own error


class Hook(NamedTuple):
    """Where a camera finds its features: a function in a module, which is called once for a small scene."""

    module: ModuleType
    name: str

    def features(self, arguments: tuple) -> Features:
        found = getattr(self.module, self.name)(*arguments)
        return found if isinstance(found, Features) else found.in_rows(slice(0, len(arguments[1])))


HOOKS = {
    "stereo": Hook(stereo_sigma, "MatchFeatures"),
    "disparity_map": Hook(stereo_sigma, "external_features"),
    "multiview": Hook(posed_camera, "fusion_features"),
    "depth": Hook(posed_camera, "fusion_features"),
    "multiview_solid": Hook(open_mesh, "vertex_features"),
    "satellite": Hook(satellite, "fusion_features"),
    "focus": Hook(height_map, "focus_features"),
    "photometric": Hook(normals_sigma, "integration_features"),
    "normals": Hook(normals_sigma, "integration_features"),
}


class Errors(NamedTuple):
    """At each place that has a truth, in the unit of the features.

    Attributes
    ----------
    index : into the flattened features.
    places : (places, axes), in cells or voxels.
    filter_variance, filter_draws : of the error that the filter itself states.
    other_modes : (modes, places): the errors that the model does not give, such as the poses' and the truth's.
    own_modes : (modes, places): the fractions of the model's sigma that the camera states as modes.
    cells_per_length : how many cells the unit of the model's length spans.
    """

    error: np.ndarray
    index: np.ndarray
    places: np.ndarray
    filter_variance: np.ndarray
    filter_draws: np.ndarray
    other_modes: np.ndarray
    own_modes: np.ndarray
    cells_per_length: float


class Record(NamedTuple):
    """Its places are the `CELLS` single ones, and then `IN_BLOCK` for each of the blocks that have these `sides`."""

    errors: Errors
    sides: np.ndarray
    arguments: tuple  # of the hook


def record(camera: str, scene: Scene) -> Record:
    """The camera runs with factors of 1, so its coefficients need not suit its present features."""
    hook, stated = HOOKS[camera], sigma_model.SigmaModel._evaluate

    def unfitted(model: sigma_model.SigmaModel, features: Features, combine: Callable) -> np.ndarray:
        if model is sigma_model.model_of(camera):
            names = tuple(features.causes)
            intercepts, weights = np.zeros(len(names)), np.zeros((len(names), 0))
            model = replace(
                model, causes=names, confidence=(), intercepts=intercepts, weights=weights, limits=np.zeros((0, 2))
            )
        return stated(model, features, combine)

    warnings.simplefilter("ignore", surfrec.SurfrecWarning)
    with (
        mock.patch.object(hook.module, hook.name, wraps=getattr(hook.module, hook.name)) as spy,
        mock.patch.object(sigma_model.SigmaModel, "_evaluate", unfitted),
    ):
        errors = (_of_solid if camera.endswith("solid") else _of_surface)(camera, scene.make(), scene.truth_sigma)
    spy.assert_called_once()
    rng = np.random.default_rng(0)
    blocks = [(side, block) for side in SIDES for block in _blocks(errors.places, side, rng)]
    chosen = np.concatenate([rng.choice(len(errors.error), CELLS), *(block for _, block in blocks)])
    taken = [each[chosen] if each is errors.places else each[..., chosen] for each in errors[:-1]]
    return Record(Errors(*taken, errors.cells_per_length), np.array([side for side, _ in blocks]), spy.call_args.args)


def _blocks(places: np.ndarray, side: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return some places in each of the squares or cubes that have a truth in at least a sixth of a face's cells."""
    numbers = np.unique((places // side).astype(int), axis=0, return_inverse=True)[1].ravel()
    counts = np.bincount(numbers)
    full = np.flatnonzero(counts >= max(side**2 / 6, 0.5 * np.median(counts)))
    members = (rng.permutation(np.flatnonzero(numbers == number)) for number in rng.permutation(full)[:BLOCKS])
    return [np.resize(each, IN_BLOCK) for each in members]


def _of_surface(name: str, trial: Trial, truth_sigma: float) -> Errors:
    camera = trial.camera
    surface = surfrec.reconstruct(camera, grid=trial.grid)
    grid, belief = surface.grid, surface._belief
    truth = truth_on(surface, trial, is_shifted=name == "satellite")
    known = np.isfinite(truth + surface.mean)
    if trial.truth_grid:  # which may reach far beyond what the images show
        known &= ndimage.binary_closing(surface.support > 0, iterations=8) | (surface.support > 0)
    places, mean, truth = np.argwhere(known), belief.posterior.mean[known], truth[known]
    true_state, per_value = (1 / truth, truth**-2) if grid.view else (truth, np.ones(len(truth)))
    index, per_unit, modes = np.flatnonzero(known), 1.0, _other_modes(belief)[:, known]
    own_modes: Any = np.zeros((0, len(mean)))

    if belief.is_relative:  # the features are in pixels, at the pixels that have a normal
        true_state = true_state * mean.mean() / true_state.mean() if grid.view else truth + np.mean(mean - truth)
        per_unit = mean / grid.view.matrix[0, 0] if grid.view else 1.0
        index = (np.cumsum(camera._whole.fitted.steps.inside) - 1)[index]
        own_modes, modes = modes / np.sqrt(belief.added_error.variance[known]), []
    if name == "satellite":  # only the shape is judged, since the pointing's error is far larger
        true_state, modes = true_state + plane_through(mean - true_state, places), []
    if name == "focus":
        per_unit = camera._blocks.stride

    rng, filtered = np.random.default_rng(0), belief.solved
    return Errors(
        error=(mean - true_state) / per_unit,
        index=index,
        places=places,
        filter_variance=filtered.variance[known] / per_unit**2,
        filter_draws=np.array([filtered.draw_error(rng)[known] for _ in range(DRAWS)], np.float32) / per_unit,
        other_modes=np.array([*modes, truth_sigma * per_value]) / per_unit,
        own_modes=own_modes,
        cells_per_length=belief.knowledge.groups[0].field_length / grid.spacing[0] / sigma_model.model_of(name).length,
    )


def _other_modes(belief: Belief) -> np.ndarray:
    """Return the modes' effects on every cell, without the one that the model gives."""
    names = [name for _, name in (*free_names(belief.knowledge.groups), *fixed_names(belief.knowledge.groups))]
    effects = [effect for name, effect in zip(names, belief.added_error.effects, strict=True) if name != CAMERA_BIAS]
    return np.reshape(effects, (-1, *belief.grid.shape))


def truth_on(surface: surfrec.Surface, trial: Trial, *, is_shifted: bool) -> np.ndarray:
    """Return the truth in the surface's cells. If that `is_shifted`, it is after the shift that fits best."""
    if trial.truth_grid is None:
        return trial.truth
    cells = np.array(trial.truth_grid.indices(*surface.grid.centres()))
    per_cell = surface.grid.cell[0] / trial.truth_grid.cell[0]

    def moved(shift: np.ndarray, stride: int = 1) -> np.ndarray:
        places = cells[:, ::stride, ::stride] + per_cell * shift[:, None, None]
        return ndimage.map_coordinates(trial.truth, places, order=1, cval=np.nan)

    def misfit(shift: np.ndarray) -> float:
        error = surface.mean[::3, ::3] - moved(shift, 3)
        return np.nanmean(np.abs(error - np.nanmedian(error)).clip(0, 3))

    shift = np.zeros(2)
    for steps in (range(-14, 15, 2), np.arange(-4, 5) / 4) if is_shifted else ():
        shift = min((shift + step for step in product(steps, repeat=2)), key=misfit)
    return moved(shift)


def plane_through(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    terms, plane = np.column_stack([np.ones(len(values)), places]), np.median(values)
    for _ in range(5):
        is_near = np.abs(values - plane) < np.quantile(np.abs(values - plane), 0.8)
        plane = terms @ np.linalg.lstsq(terms[is_near], values[is_near])[0]
    return plane


def _of_solid(_name: str, trial: Trial, truth_sigma: float) -> Errors:
    """True points beyond the mesh's rim are left out: nothing was measured there, and nothing is claimed."""
    mesh = surfrec.Solid().update(trial.camera)._mesh
    voxel, near = mesh.setting.voxel, nearest_on(mesh.points, mesh.faces, trial.truth)
    kept = ~near.is_beyond
    points, vertex = trial.truth[kept], KDTree(mesh.points).query(trial.truth[kept])[1]
    modes = [dot(move, mesh.normals)[vertex] for move in mesh.moves()]
    return Errors(
        error=near.distance[kept] / voxel,
        index=vertex,
        places=(points - points.min(axis=0)) / voxel,
        filter_variance=np.zeros(len(vertex)),
        filter_draws=np.zeros((1, len(vertex))),
        other_modes=np.array([*modes, np.full(len(vertex), truth_sigma)]) / voxel,
        own_modes=np.zeros((0, len(vertex))),
        cells_per_length=1.0,
    )


class Samples(NamedTuple):
    """A scene's record, with its features at the sampled places."""

    scene: Scene
    errors: Errors
    sides: np.ndarray
    causes: dict[str, np.ndarray]
    confidence: dict[str, np.ndarray]

    @classmethod
    def of(cls, camera: str, scene: Scene, found: Record) -> "Samples":
        features = HOOKS[camera].features(found.arguments)
        shape = np.broadcast_shapes(*map(np.shape, features.causes.values()))

        def sampled(raster: np.ndarray | float) -> np.ndarray:
            return np.broadcast_to(raster, shape).ravel()[found.errors.index].astype(np.float32)

        parts = ({name: sampled(raster) for name, raster in part.items()} for part in features)
        return cls(scene, found.errors, found.sides, *parts)
