"""`surface.npz`: the knowledge representation, the grid and the prior. docs/formats.md describes it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.knowledge import CosineModel, Knowledge
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid, frame_of
from surfrec.io.results.archive import read_arrays, understanding, write_arrays
from surfrec.io.results.migration import FIRST_WITH_ERROR_TERMS, OlderScene, with_error_terms
from surfrec.io.results.surface_npz_stored_groups import (
    data_from_arrays,
    data_to_arrays,
    groups_from_data,
    groups_to_data,
)
from surfrec.priors import Prior
from surfrec.priors._spec import prior_from_data, prior_to_data, stretched
from surfrec.source import Source

STORE = "surface.npz"


def write_knowledge(path: Path, knowledge: Knowledge) -> None:
    model, cosines = knowledge.model, knowledge.cosines
    groups, group_arrays = groups_to_data(knowledge.groups)
    header = {
        "grid": grid_to_data(knowledge.grid),
        "prior": prior_to_data(knowledge.prior),
        "prior_errors": dict(knowledge.prior_errors),
        "learned": knowledge.learned,
        "pyramid": {name: getattr(model.pyramid, name) for name in ("degree", "skew", "corner", "levels")},
        "jump": model.jump,
        "sources": [source.to_record() for source in knowledge.sources],
        "groups": groups,
        "migrated": knowledge.is_migrated,
    }
    optional = {
        "base": knowledge.base,
        "variance_limit": knowledge.variance_limit,
        "mask": knowledge.grid.mask,
        "cuts": model.pyramid.cuts,
        "roughness_steps": model.roughness_steps,
    }
    arrays = {"power": model.power, "support": knowledge.support} | data_to_arrays(knowledge.data) | group_arrays
    arrays |= {name: array for name, array in optional.items() if array is not None}
    arrays |= {f"layer_{name}": layer for name, layer in knowledge.layers.items()}
    if cosines:
        arrays |= {"cosine_variance": cosines.variance, "cosine_noise": cosines.noise_shape}
    write_arrays(path, header, arrays)


def read_knowledge(path: Path, scene: OlderScene | None = None) -> Knowledge:
    """A tile of an older format needs its `scene`."""
    header, arrays = read_arrays(path)
    with understanding(path):
        grid = grid_from_data(header["grid"], arrays.get("mask"))
        if arrays["support"].shape != grid.shape:
            raise ValueError("its arrays do not fit its grid")
        pyramid = pyramid_from_data(header["pyramid"], grid, arrays.get("cuts"))
        if any(len(arrays[name]) != pyramid.size for name in ("cuts", "roughness_steps") if name in arrays):
            raise ValueError("its arrays do not fit each other")
        version, cosines = int(arrays["format_version"]), None
        if "cosine_variance" in arrays:
            cosines = CosineModel(arrays["cosine_variance"], arrays["cosine_noise"])
        knowledge = Knowledge(
            grid=grid,
            prior=stored_prior(header["prior"], grid, version),
            model=Model(pyramid, arrays["power"], arrays.get("roughness_steps"), header["jump"]),
            data=data_from_arrays(arrays, pyramid.size),
            support=arrays["support"],
            layers={name.removeprefix("layer_"): layer for name, layer in arrays.items() if name.startswith("layer_")},
            sources=tuple(map(Source.from_record, header["sources"])),
            prior_errors=header["prior_errors"],
            learned=header["learned"],
            base=arrays.get("base"),
            variance_limit=arrays.get("variance_limit"),
            cosines=cosines,
            groups=groups_from_data(header.get("groups", []), arrays, pyramid.size),  # format 1 has none
            is_migrated=header.get("migrated", True),
        )
        return knowledge if version >= FIRST_WITH_ERROR_TERMS else with_error_terms(knowledge, header, arrays, scene)


def stored_prior(data: dict[str, Any], grid: Grid, version: int) -> Prior:
    """Format 1 took a projection's unit for a ground unit, even where its scale is far from 1."""
    prior = prior_from_data(data)
    if version > 1 or grid.spacing == grid.cell or frame_of(grid).is_in_degrees:
        return prior
    return stretched(prior, *np.divide(grid.spacing, grid.cell).tolist())


def grid_to_data(grid: Grid) -> dict[str, Any]:
    """Return all of a grid but its mask, as JSON holds it."""
    data = {name: getattr(grid, name) for name in ("shape", "cell", "origin", "crs", "unit")}
    view = grid.view
    data["view"] = view and {"matrix": view.matrix.tolist(), "pose": view.pose.tolist(), "distortion": view.distortion}
    data["frame"] = None if grid.frame is None else grid.frame.tolist()
    return data


def grid_from_data(data: Mapping[str, Any], mask: np.ndarray | None = None) -> Grid:
    return Grid(**{**data, "view": data["view"] and Pinhole(**data["view"]), "mask": mask})


def pyramid_from_data(data: Mapping[str, Any], grid: Grid, cuts: np.ndarray | None = None) -> Pyramid:
    return Pyramid(grid.shape, data["degree"], data["skew"], tuple(data["corner"]), cuts, data.get("levels"))
