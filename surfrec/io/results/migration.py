"""Bring the errors of formats 1 to 3 into groups. Those held one field beside the groups, which was added to sigma."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group, Role, cell_weights
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.error_model import ErrorModel, SourceError
from surfrec.priors import Matern
from surfrec.source import Source

FIRST_WITH_ERROR_TERMS = 4  # of the formats


class OlderScene(NamedTuple):
    """What all tiles must agree on: the sources, and the length in cells of the added field, if any tile has one."""

    sources: tuple[Source, ...]
    shared_length: float | None


def with_error_terms(
    knowledge: Knowledge, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], scene: OlderScene | None
) -> Knowledge:
    """`knowledge` is what was read of an older file without its fields. A tile comes with its `scene`."""
    sources, length = scene or OlderScene(knowledge.sources, header["shared_length"])
    grid, records, groups = knowledge.grid, header.get("groups", []), list(knowledge.groups)
    for index, record in enumerate(records):
        groups[index] = replace(groups[index], taught_prior=index == 0 and knowledge.learned)
        if record["shared_length"]:  # images that heights had corrected
            sigma = _minus_patterns(arrays[f"group_{index}_shared_sigma"], groups[index].patterns)
            bare = replace(groups[index], stated=SourceError(), prior=groups[index].prior._replace(sigma=0.0))
            groups[index] = _with_field(bare, sigma, record["shared_length"] * grid.spacing[0])
    if not length:
        return replace(knowledge, groups=tuple(groups))

    sigma, length = arrays.get("shared_sigma", np.zeros(grid.shape, np.float32)), length * grid.spacing[0]
    reference = replace(knowledge, sources=sources).reference_sources
    cameras = [index for index, record in enumerate(records) if record.get("adds_to_sigma")]
    if cameras:
        sigma = sigma / _averaging_of(knowledge, cameras)
        for index in cameras:
            groups[index] = _with_field(groups[index], sigma, length)
    else:  # the field was the reference's own
        modes = () if scene else arrays.get("shared_modes", ())
        patterns = {f"mode_{number}": mode for number, mode in enumerate(modes, 1)}
        own = Group.of(knowledge.data, ErrorModel(patterns=patterns), reference, grid, knowledge.model.pyramid)
        cameras, reference = [len(groups)], ()
        groups.append(_with_field(own, _minus_patterns(sigma, patterns), length))
        knowledge = replace(knowledge, data=DataFactor.empty(knowledge.model.pyramid.size))
    role = Role.ALONE if len(groups) == 1 and not reference else Role.HOLDS_PRIOR
    groups[cameras[0]] = replace(groups[cameras[0]], role=role)
    return replace(knowledge, groups=tuple(groups))


def _with_field(group: Group, sigma: FloatArray, length: float) -> Group:
    return replace(group, field_sigma=sigma.astype(np.float32), field_correlation=Matern(1.0, length, 0.5))


def _minus_patterns(sigma: FloatArray, patterns: Mapping[str, FloatArray]) -> FloatArray:
    in_patterns = sum(np.square(pattern, dtype=float) for pattern in patterns.values())
    return np.sqrt((np.square(sigma, dtype=float) - in_patterns).clip(0))


def _averaging_of(knowledge: Knowledge, cameras: list[int]) -> FloatArray:
    """The stored sigma was that of the cameras' average. Return the factor by which averaging lowered it."""
    weights = np.array([cell_weights(knowledge.groups[index].data, knowledge.model.pyramid) for index in cameras])
    total = weights.sum(axis=0)
    return np.divide(np.linalg.norm(weights, axis=0), total, out=np.ones(total.shape), where=total > 0)
