"""Take a camera's depth maps into a solid. They pass through memory twice: to be surveyed, and to be added."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from surfrec._arrays import IntArray
from surfrec._progress import streamed
from surfrec.cameras.mvs.depth_maps import DepthMap, DepthMaps
from surfrec.exceptions import InputError, warn
from surfrec.geometry.units import conversion
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.tsdf.facets import Facets, facets_of
from surfrec.solids.tsdf.fusion_source_errors import blend, correlation_of_biases, pose_error_of
from surfrec.solids.tsdf.integration import WORST_SIGMA, add_facets
from surfrec.solids.tsdf.integration_extent import cells_seen
from surfrec.solids.tsdf.landmarks import EARLIER, Landmarks, noise_scale, probe, refuse_contradiction
from surfrec.solids.tsdf.voxel_size import (
    SUBJECT_RANGES,
    Budget,
    SeenCells,
    choose_setting,
    coarsened_to_fit,
    in_frame_of,
)
from surfrec.solids.voxel_blocks import SIDE, blocks_around, distinct, places_of
from surfrec.solids.voxel_sums import Setting, SolidKnowledge

T = TypeVar("T")
_LANDMARKS = 10_000  # of the solid so far


def fuse(
    earlier: tuple[SolidKnowledge, SolidMesh] | None, maps: DepthMaps, voxel: float | None, budget: Budget
) -> SolidKnowledge:
    """Return new knowledge. `voxel` is a wish for the first update."""
    own_unit, maps = maps.unit, in_frame_of(maps, earlier[0].setting) if earlier else maps
    probes = probe(maps)
    landmarks = [each.landmarks for each in probes]
    points = Landmarks.joined(landmarks).points
    digest = hashlib.sha1(points.tobytes(), usedforsecurity=False).hexdigest()
    if earlier and any(source.get("digest") == digest for source in earlier[0].sources):
        warn(f"{maps.name}: these views were added before. Counted twice, they make sigma too small.")
    if earlier:
        landmarks.append(_landmarks_on(earlier[1]))
        refuse_contradiction(probes, landmarks[-1], maps.name)
    measured = noise_scale(probes, Landmarks.joined(landmarks))
    scale = max(measured, 1.0) if maps.knows_noise else measured
    has_colours = any(each.facets.colours is not None for each in probes)

    if earlier:
        known, blocks = earlier[0], blocks_around(_cells_of(maps, earlier[0].setting, scale).everything)
        if len(distinct(np.append(known.blocks, blocks))) > budget.most_blocks:
            raise InputError(
                f"{maps.name}: with these views the solid would not fit in {budget.gigabytes:g} GB, and its "
                "voxels cannot change. Raise --memory."
            )
    else:
        setting = choose_setting(maps, probes, measured, voxel)
        setting, blocks = coarsened_to_fit(setting, _cells_of(maps, setting, scale), budget, maps.name)
        known = SolidKnowledge.empty(setting)
    if not len(blocks):
        raise InputError(
            f"{maps.name}: these views are too far or too noisy for voxels of {known.setting.voxel:g}. "
            "Choose larger ones, or check the poses' unit."
        )
    pose_error = pose_error_of(maps, points, known.setting.up, conversion(own_unit, known.setting.unit))
    known = known.enlarged(blocks, with_colours=has_colours)
    correlation, earlier_sums = correlation_of_biases(known.sources, maps.sensor), known.sums
    if correlation is not None:
        known = replace(known, sums=np.zeros_like(earlier_sums))
    views = _fill(known, maps, scale)
    if correlation is not None:
        blend(earlier_sums, known.sums, correlation)
    source = {"name": maps.name, "views": views, "noise_scale": scale, "sensor": maps.sensor, "digest": digest}
    return replace(
        known, sources=[*known.sources, source], pose_errors=[*known.pose_errors, *filter(None, [pose_error])]
    )


def _landmarks_on(mesh: SolidMesh) -> Landmarks:
    some = slice(None, None, len(mesh.points) // _LANDMARKS + 1)
    sigma = np.hypot(mesh.local[some], mesh.broad[some])
    return Landmarks(mesh.points[some], mesh.normals[some], sigma, np.full(len(sigma), EARLIER))


def _each(maps: DepthMaps, doing: str, work: Callable[[DepthMap, int], T]) -> Iterator[T]:
    """Do some work on each map that there is, a few at a time."""

    def on_map(index: int) -> T | None:
        view = maps.make(index)
        return None if view is None else work(view, index)

    return (result for result in streamed(doing, on_map, range(maps.size)) if result is not None)


def _cells_of(maps: DepthMaps, setting: Setting, scale: float) -> SeenCells:
    pixels = SUBJECT_RANGES * setting.distance / setting.focal, setting.coarsest

    def seen_by(view: DepthMap, _: int) -> list[IntArray]:
        facets = facets_of(view._replace(colours=None), setting.voxel)
        return [cells_seen(facets, setting, pixel, WORST_SIGMA * setting.voxel / scale) for pixel in pixels]

    gathered = [[np.empty(0, np.int64)] for _ in pixels]
    for found in _each(maps, "surveying the views", seen_by):
        for cells, of_view in zip(gathered, found, strict=True):
            cells.append(of_view)
            if sum(map(len, cells[1:])) > len(cells[0]):
                cells[:] = [distinct(np.concatenate(cells))]
    return SeenCells(*(distinct(np.concatenate(cells)) for cells in gathered))


def _fill(known: SolidKnowledge, maps: DepthMaps, scale: float) -> int:
    """Add the views in place, and return how many there were."""

    def prepared(view: DepthMap, index: int) -> Facets:
        facets = facets_of(view, known.setting.voxel)
        if facets.colours is not None and index in maps.gains:
            for band, gain in enumerate(maps.gains[index]):
                facets.colours[..., band] *= np.float32(gain)
        return facets

    firsts, used = SIDE * places_of(known.blocks), 0
    for used, facets in enumerate(_each(maps, "fusing the views", prepared), 1):
        add_facets(known, firsts, facets, scale, maps.is_blurred, known.views + used)
    return used
