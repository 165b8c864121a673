"""Volumetric fusion of a camera's depth maps into a TSDF (Curless and Levoy 1996), weighted by inverse variance.

The maps pass through memory twice: to allocate the voxel blocks that they touch, and to be integrated. Systematic
errors are kept apart from the noise: those of the poses, those that the user states, and each sensor's bias.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._progress import streamed
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.cameras.mvs.depth_maps import DepthMap, DepthMaps
from surfrec.error_model import ErrorModel, Field, Mode, as_terms, has_unknown_size
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.units import conversion
from surfrec.solids.half_spaces import HalfSpace, empty_box, sides_of
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.surroundings import find_subject
from surfrec.solids.tsdf.facets import Facets, facets_of
from surfrec.solids.tsdf.integration import WORST_SIGMA, add_facets, cells_seen
from surfrec.solids.tsdf.landmarks import EARLIER, Landmarks, Probe, noise_scale, probe, refuse_contradiction
from surfrec.solids.tsdf.voxel_size import (
    SUBJECT_RANGES,
    Budget,
    SeenCells,
    choose_setting,
    coarsened_to_fit,
    in_frame_of,
)
from surfrec.solids.voxel_blocks import SIDE, blocks_around, distinct, places_of
from surfrec.solids.voxel_sums import (
    BLURRED,
    CORRELATED,
    COVERAGE,
    DISTANCE,
    NOISE,
    SIGNED_DISTANCE,
    SIGNED_WEIGHT,
    SQUARES,
    WEIGHT,
    Setting,
    SolidKnowledge,
)

T = TypeVar("T")
_LANDMARKS = 10_000  # of the solid so far

_IN_PROPORTION = [
    WEIGHT,
    DISTANCE,
    SQUARES,
    COVERAGE,
    SIGNED_WEIGHT,
    SIGNED_DISTANCE,
    CORRELATED,
    BLURRED,
]
_BLOCKS_AT_ONCE = 4096


class Extent(NamedTuple):
    """What a new solid holds: any size of `voxel`; and what lies in a `box`, or the `whole_scene`, or its subject."""

    voxel: float | None = None
    box: FloatArray | None = None
    whole_scene: bool = False


def fuse(
    earlier: tuple[SolidKnowledge, SolidMesh] | None, maps: DepthMaps, extent: Extent, budget: Budget
) -> SolidKnowledge:
    """Return the knowledge with these maps added. The `extent` counts only in the first update."""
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
        known = earlier[0]
        blocks = blocks_around(_cells_of(maps, known.setting, scale, known.crop).everything)
        if len(distinct(np.append(known.blocks, blocks))) > budget.max_blocks:
            raise InputError(
                f"{maps.name}: with these views the solid would not fit in {budget.gigabytes:g} GB, and its "
                f"voxels cannot change. Raise {option('memory')}."
            )
    else:
        setting = choose_setting(maps, probes, measured, extent.voxel)
        crop = _first_crop(maps, probes, setting, extent)
        cells = _cells_of(maps, setting, scale, crop)
        if extent.box is not None and not len(cells.everything):
            raise empty_box(maps.name, points)
        setting, blocks = coarsened_to_fit(setting, cells, budget, maps.name)
        known = replace(SolidKnowledge.empty(setting), crop=crop)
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
        known,
        sources=[*known.sources, source],
        pose_errors=[*known.pose_errors, *filter(None, [pose_error])],
        photographs=[*known.photographs, *maps.photographs()],
    )


def _first_crop(maps: DepthMaps, probes: Sequence[Probe], setting: Setting, extent: Extent) -> list[HalfSpace]:
    if extent.box is not None:
        return sides_of(extent.box)
    if extent.whole_scene or maps.is_site or (subject := find_subject(probes, setting)) is None:
        return []
    warn(
        f"{maps.name}: the solid holds the subject that the cameras aim at. Its surroundings, about "
        f"{subject.left_out:.0%} of the area that they saw, were left out. {option('whole_scene', True)} keeps them."
    )
    return subject.crop


def _along_lattice(view: DepthMap, setting: Setting) -> DepthMap:
    """Turn a view about the solid's origin, so that the world's axes are those of the voxels."""
    turn = np.eye(4)
    turn[:3, :3], turn[:3, 3] = setting.rotation.T, setting.origin - setting.origin @ setting.rotation
    return view._replace(camera=replace(view.camera, pose=turn @ view.camera.pose))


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


def _cells_of(maps: DepthMaps, setting: Setting, scale: float, crop: Sequence[HalfSpace]) -> SeenCells:
    pixels = SUBJECT_RANGES * setting.distance / setting.focal, setting.coarsest

    def seen_by(view: DepthMap, _: int) -> list[IntArray]:
        facets = facets_of(_along_lattice(view, setting)._replace(colours=None), setting.voxel)
        return [cells_seen(facets, setting, pixel, WORST_SIGMA * setting.voxel / scale) for pixel in pixels]

    gathered = [[np.empty(0, np.int64)] for _ in pixels]
    for found in _each(maps, "allocating voxels", seen_by):
        for cells, of_view in zip(gathered, found, strict=True):
            cells.append(of_view)
            if sum(map(len, cells[1:])) > len(cells[0]):
                cells[:] = [distinct(np.concatenate(cells))]
    merged = (distinct(np.concatenate(cells)) for cells in gathered)
    return SeenCells(*(cells[setting.reaches(cells, SIDE // 2, crop)] for cells in merged))


def _fill(known: SolidKnowledge, maps: DepthMaps, scale: float) -> int:
    """Add the views in place, and return how many there were."""

    def prepared(view: DepthMap, index: int) -> Facets:
        facets = facets_of(_along_lattice(view, known.setting), known.setting.voxel)
        if facets.colours is not None and index in maps.gains:
            for band, gain in enumerate(maps.gains[index]):
                facets.colours[..., band] *= np.float32(gain)
        return facets

    firsts, used = SIDE * places_of(known.blocks), 0
    for used, facets in enumerate(_each(maps, "fusing the views", prepared), 1):
        add_facets(known, firsts, facets, scale, maps.is_blurred, known.views + used)
    return used


def pose_error_of(maps: DepthMaps, points: FloatArray, up: FloatArray, factor: float) -> PoseError | None:
    """Return the ways in which a source may move as a whole. `factor` takes its unit to the solid's."""
    terms = as_terms(maps.error)
    rasters = [
        term.sigma if isinstance(term, Field) else term.pattern for term in terms if isinstance(term, Field | Mode)
    ]
    errors = None if any(np.ndim(each) for each in rasters) else ErrorModel.of(terms, (0, 0), maps.name)
    if errors is None and not any(np.ndim(each) for each in rasters):
        return maps.pose_error
    if errors is None or has_unknown_size(errors.stated):
        raise InputError(f"{maps.name}: a solid has no grid and no reference, so each error needs one stated size.")
    error, stated = maps.pose_error or PoseError.about(points, up), errors.stated
    sizes = {
        "offset": factor * (stated.offset or 0),
        "relief": error.radius * (stated.scale or 0),
        **dict.fromkeys(("tilt_east", "tilt_north"), error.radius * (stated.tilt or 0)),
        **dict.fromkeys(("shift_east", "shift_north"), factor * (stated.shift or 0)),
    }
    sigmas = {name: math.hypot(size, error.sigmas.get(name, 0)) for name, size in sizes.items() if size}
    return replace(error, sigmas={**error.sigmas, **sigmas}, rest=math.hypot(error.rest, factor * (stated.sigma or 0)))


def correlation_of_biases(sources: Sequence[Mapping[str, Any]], sensor: str | None) -> float | None:
    """Return the correlation of a sensor's bias with that of the earlier views, or None if they are all its own."""
    is_own = [source.get("sensor", sensor) == sensor for source in sources]  # older results name none
    return None if all(is_own) else float(any(is_own))


def blend(earlier: FloatArray, new: FloatArray, correlation: float) -> None:
    """Add the `earlier` sums of each voxel to the `new` ones, weighting both by their noise and their bias together."""
    for start in range(0, len(new), _BLOCKS_AT_ONCE):
        old, own = earlier[start : start + _BLOCKS_AT_ONCE], new[start : start + _BLOCKS_AT_ONCE]
        in_both = (old[..., WEIGHT] > 0) & (own[..., WEIGHT] > 0)
        blended = _blended(old[in_both].astype(float), own[in_both].astype(float), correlation)
        own += old
        own[in_both] = blended


def _blended(first: FloatArray, second: FloatArray, correlation: float) -> FloatArray:
    both = np.array([first, second])
    weights = both[..., WEIGHT]
    biases = both[..., CORRELATED] / weights
    covariance = correlation * biases.prod(axis=0)
    fractions = (both[..., NOISE] / weights**2 + biases**2 - covariance).clip(1e-30)[::-1]
    fractions /= fractions.sum(axis=0)
    factors = fractions / weights / np.max(fractions / weights, axis=0)
    both[..., _IN_PROPORTION] *= factors[..., None]
    both[..., NOISE] *= factors**2
    total = both.sum(axis=0)
    bias_variance = np.sum((fractions * biases) ** 2, axis=0) + 2 * fractions.prod(axis=0) * covariance
    total[:, CORRELATED] = total[:, WEIGHT] * np.sqrt(bias_variance)
    return total
