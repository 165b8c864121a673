"""The changes that users make to a finished solid, with the checks on what they give. `Solid` documents each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.cameras.adjustment.scale_bars import RULER_NOISE, Scale, ScaleBar, fit_scale
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import conversion, metres_in, unit_named
from surfrec.solids.fused_solid import FusedSolid
from surfrec.solids.handles import count_handles, without_small_handles
from surfrec.solids.icp import register
from surfrec.solids.mesh_measures import length_between, nearest_on
from surfrec.solids.surroundings import find_table
from surfrec.solids.tsdf.union import blocks_near, join
from surfrec.solids.tsdf.voxel_size import Budget

# Set by hand.
_MAX_BENEATH = 0.5  # of what stands on a table, that may lie just below it, as its own edge does
_TESTED = 5000  # vertices, which tell whether two solids lie in one place
_NEAR, _MIN_MEETING = 3.0, 0.05  # sigmas or voxels; and the fraction of a solid that must be so near to the other


def as_points(points: Any, shape: tuple[int, ...], what: str) -> FloatArray:
    """Refuse what is not finite, or not of a shape in which −1 is any size."""
    array = as_floats(points, what)
    fits = array.ndim == len(shape) and all(size in (own, -1) for own, size in zip(array.shape, shape, strict=True))
    if not fits or not np.isfinite(array).all():
        raise InputError(f"{what} must be finite and of the shape {str(shape).replace('-1', 'n')}, not {array.shape}.")
    return array


def length_unit(unit: str) -> str:
    if (named := unit_named([unit])) is None:
        raise InputError(f"{unit!r} is no unit of length. Give one such as mm, cm, m or in.")
    return named


def without_table(solid: FusedSolid) -> FusedSolid:
    mesh = solid.open_mesh
    if (table := find_table(mesh.points, mesh.normals, mesh.setting, _MAX_BENEATH)) is None:
        raise InputError(
            f"{solid.knowledge.sources[-1]['name']}: no level table or floor with something on it was found. "
            f"If it stands on none, none need be removed. Else crop it with {option('box')}."
        )
    known = solid.cropped([table]).knowledge
    setting = known.setting if known.setting.crs else replace(known.setting, up=table.normal)
    return FusedSolid(replace(known, setting=setting), is_closed=solid.is_closed)


def moved(solid: FusedSolid, transform: ArrayLike) -> FusedSolid:
    matrix = as_floats(transform, "the transform")
    if matrix.shape == (3,):
        matrix = np.vstack([np.column_stack([np.eye(3), matrix]), [0, 0, 0, 1]])
    turn = as_points(matrix, (4, 4), "a transform that is not a shift of three numbers")[:3, :3]
    if not (np.allclose(turn @ turn.T, np.eye(3), atol=1e-4) and np.linalg.det(turn) > 0) or matrix[3, :3].any():
        raise InputError("the transform must be a rotation, with the shift in its last column. `scaled` changes sizes.")
    left, _, right = np.linalg.svd(turn)  # so that digits which were not typed do not bend it
    exact = np.vstack([np.column_stack([left @ right, matrix[:3, 3]]), [0, 0, 0, 1]])
    return solid.moved(exact, solid.knowledge.setting.unit, None)


def scaled(solid: FusedSolid, factor: float, unit: str | None) -> FusedSolid:
    if not 0 < factor < np.inf:
        raise InputError(f"the factor must be positive, not {factor}.")
    unit = length_unit(unit) if unit else solid.knowledge.setting.unit
    return solid.moved(Scale(factor, 0).similarity, unit, None)


def scaled_to_bars(solid: FusedSolid, bars: Sequence[Sequence[Any]], unit: str) -> FusedSolid:
    """Each bar is two points and a length, and then any sigma of that."""
    if not len(bars) or any(len(bar) not in (3, 4) for bar in bars):
        raise InputError("give one scale bar or more, each as two points, their true distance, and any sigma of that.")
    unit, measured = length_unit(unit), []
    errors = solid.knowledge.pose_errors or [PoseError.about(solid.mesh.points, solid.knowledge.setting.up)]
    unscaled = replace(solid.mesh, pose_errors=[Scale(1, 0).in_error(each) for each in errors])
    for number, (first, second, *sizes) in enumerate(bars, 1):
        length, *sigma = as_floats(sizes, "a scale bar's length").tolist()
        in_model = length_between(unscaled, as_points([first, second], (2, 3), "a scale bar's ends"))
        measured.append(ScaleBar(f"no. {number}", length, sigma[0] if sigma else RULER_NOISE * length, *in_model))
    scale = fit_scale(measured, unit)
    return solid.with_pose_errors([scale.in_error(each) for each in errors]).moved(scale.similarity, unit, None)


def in_unit_of(solid: FusedSolid, reference: FusedSolid) -> FusedSolid:
    own, wanted = solid.knowledge.setting, reference.knowledge.setting
    factor = conversion(own.unit, wanted.unit)
    return solid if factor == 1 else solid.moved(Scale(factor, 0).similarity, wanted.unit, own.crs)


def in_frame_with(solid: FusedSolid, reference: FusedSolid) -> FusedSolid:
    """Return a solid in the unit of another. Refuse it if it does not lie where that one does."""
    solid, target = in_unit_of(solid, reference), reference.mesh
    mesh, is_on_one_map = (
        solid.mesh,
        MapFrame.of(solid.mesh.setting.crs).has_positions_of(MapFrame.of(target.setting.crs)),
    )
    some = np.flatnonzero(~mesh.inferred)[:: len(mesh.points) // _TESTED + 1]
    near = nearest_on(target.points, target.faces, mesh.points[some])
    allowed = _NEAR * np.maximum(np.hypot(mesh.sigma[some], target.sigma[near.vertex]), target.setting.voxel)
    is_compared = ~near.is_beyond & ~target.inferred[near.vertex]
    meets = is_compared & (np.abs(near.distance) < allowed)
    if not is_on_one_map or meets.mean() < _MIN_MEETING or meets.sum() < is_compared.sum() / 2:
        raise InputError(
            f"{solid.knowledge.sources[-1]['name']}: it does not lie where the other solid does. "
            f"Co-register it first, with {option('coregistered', flag='--coregister')}."
        )
    return solid


def coregistered(solid: FusedSolid, reference: FusedSolid, pairs: ArrayLike | None, scale: bool | None) -> FusedSolid:
    own, wanted = solid.knowledge.setting, reference.knowledge.setting
    points = (
        None
        if pairs is None
        else as_points(pairs, (-1, 2, 3), "the pairs") * [[conversion(own.unit, wanted.unit)], [1]]
    )
    solid, has_scale = in_unit_of(solid, reference), not (own.unit and wanted.unit) if scale is None else scale
    similarity, error = register(solid.mesh, reference.mesh, has_scale, points)
    return solid.moved(similarity, wanted.unit, wanted.crs).with_pose_errors([error])


def joined(solid: FusedSolid, other: FusedSolid, budget: Budget) -> FusedSolid:
    other = in_frame_with(other, solid)
    digests = [{source.get("digest") for source in each.knowledge.sources} - {None} for each in (solid, other)]
    if digests[0] & digests[1]:
        warn("the two solids have views in common. Counted twice, they make sigma too small.")
    first, second = ((each.knowledge, each.open_mesh) for each in (solid, other))
    if len(np.union1d(*(blocks_near(mesh, first[0].setting) for _, mesh in (first, second)))) > budget.max_blocks:
        raise InputError(f"the joined solid would not fit in {budget.gigabytes:g} GB. Raise {option('memory')}.")
    return FusedSolid(join(first, second), is_closed=solid.is_closed)


def printable(solid: FusedSolid, height: float | None) -> FusedSolid:
    """The `solid` is closed, and in one part."""
    solid = FusedSolid(solid.knowledge, is_closed=True, mesh=without_small_handles(solid.mesh))
    if handles := count_handles(solid.mesh):
        warn(f"the model keeps {handles} handle{'s' * (handles > 1)}, or tunnels through it, too large to be noise.")
    standing, unit = solid.mesh.standing(), solid.knowledge.setting.unit
    factor = height / np.ptp(solid.mesh.points @ standing[2, :3]) if height else conversion(unit, "mm")
    return solid.moved(Scale(float(factor), 0).similarity @ standing, "mm", None)


def require_size(solid: FusedSolid, height: float | None) -> None:
    if height is not None and not 0 < height < np.inf:
        raise InputError(f"{option('height')} must be a positive number of millimetres, not {height}.")
    if height is None and metres_in(solid.knowledge.setting.unit) is None:
        raise InputError(
            f"{solid.knowledge.sources[-1]['name']}: its true size is unknown, and a printer needs millimetres. "
            f"Give the model's {option('height')}, or scale it first by a scale bar."
        )
