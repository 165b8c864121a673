"""Plausible surfaces for the viewers to play."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.posterior.belief import Belief
from surfrec.estimate import value_per_state
from surfrec.io.results.surface_npz import STORE
from surfrec.io.results.surface_result import belief_from, read_stored
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.mesh_measures import MeshErrors
from surfrec.tiles.tiled_posterior import TiledBelief
from surfrec.view.scenes.map_scene import MapScene
from surfrec.view.scenes.scene import Scene
from surfrec.view.scenes.scene_choice import Shown

_ROUGH = "This result is large, so its samples hold the broad errors as they are, and the fine ones as noise."


class Samples(NamedTuple):
    """Draws of every vertex's error, in its own sigmas, and what a viewer should say of them."""

    errors: list[FloatArray]
    note: str = ""


def draw_samples(shown: Shown, scene: Scene, count: int, memory: float = 3.0) -> Samples:
    """A solid's are those of its shape. A folder is solved again, within so many gigabytes."""
    rng = np.random.default_rng(0)
    if isinstance(shown, SolidMesh):
        errors = MeshErrors(shown)
        return Samples([errors.draw_offsets(rng) / shown.sigma for _ in range(count)])
    if isinstance(shown, Path) and not (shown / STORE).exists():
        return Samples([], "This result stores no surface to draw samples from.")
    assert isinstance(scene, MapScene)
    belief = shown if isinstance(shown, Belief) else belief_from(read_stored(shown), memory)
    maps = scene.maps
    if isinstance(belief, TiledBelief) and not belief.tiles.fits_whole:
        sigma = np.maximum(maps.sigma / value_per_state(maps.values, maps.grid), 1e-30, dtype=float)
        return Samples(list(np.nan_to_num(belief.posterior.overview_errors(rng, count, maps.stride, sigma))), _ROUGH)
    return Samples(list(np.nan_to_num(belief.standard_errors(rng, count, maps.stride))))
