"""Georeferencing: put a model on the map by GNSS and ground control, with the pose error that is left.

Given poses move as a whole, by a similarity transform. Computed ones are bundle-adjusted to the GNSS and the GCPs too.
"""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._progress import stage
from surfrec.cameras.adjustment.bundle import Adjusted, Priors, reprojection_errors
from surfrec.cameras.adjustment.checkpoints import checkpoint_records
from surfrec.cameras.adjustment.georeference import (
    Placed,
    Residual,
    adjust_freely,
    adjust_on_map,
    as_level_flight,
    place_rigidly,
)
from surfrec.cameras.adjustment.gnss import NO_GNSS, RTK, KnownPositions
from surfrec.cameras.adjustment.ground_control import MUCH_WORSE, NO_CONTROL, ControlPoints, without_stray_marks
from surfrec.cameras.adjustment.image_block import ImageBlock, moved_poses, triangulated
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.exceptions import InputError, SurfrecWarning, option, warn
from surfrec.geometry.crs import transformed
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.files import ignoring, plain_text, some_of
from surfrec.io.photographs.exif import POOR_GPS, Tags, altitudes_cannot_level, gnss_positions, gps_misfit
from surfrec.io.photographs.gcp_files import SAME_SITE, check_handedness, in_stored_pixels, read_gcp_list
from surfrec.io.poses.shots import Poses

# Fractions of the focal length; a tag is nominal, and rounded to a millimetre.
_FOCAL_SIGMA, _UNTAGGED_SIGMA = (0.03, 0.3)
_CENTRE_SIGMA, _CROPPED_CENTRE_SIGMA = 0.007, 0.1  # of the image's longer side
_DISTORTION_SIGMAS = (0.2, 0.1, 0.001, 0.001, 0.03)  # k1, k2, p1, p2, k3
_PARALLEL = 0.97  # the cosine between views below which they determine their focal length
_GIVEN_SIGMA = 1.0  # metres, of the positions in a model that was on the map before control moved it


class Anchoring(NamedTuple):
    """What may hold some photographs to the map."""

    paths: Sequence[Path]
    tags: Sequence[Tags]
    uses_gps: bool
    gcps: Path | None
    gcp_sigma: float | None
    checkpoints: Sequence[str] = ()  # the names of the GCPs that are held out, which may have wildcards


def check_anchors(anchoring: Anchoring, unmarked_points: Path | None) -> None:
    """Refuse control that no poses could make usable, before they are computed."""
    has_gps = sum(each.place is not None for each in anchoring.tags) >= 3
    if unmarked_points and not (has_gps and anchoring.uses_gps):
        raise InputError(
            f"{unmarked_points}: the poses are on no map, so unmarked points cannot be found in them. Give a "
            "gcp_list.txt."
        )
    if (path := anchoring.gcps) is None:
        return
    with ignoring(SurfrecWarning):  # they come again, for the photographs that get a pose
        gcps, crs = _gcps_of(path, anchoring)
    is_usable = np.bincount(gcps.observations.points, minlength=len(gcps.names)) >= 2
    if not is_usable.any():
        raise InputError(f"{path}: no point has marks in two of the photographs. Check the names and the coordinates.")
    if np.count_nonzero(is_usable & ~_are_held_out(gcps, anchoring)) < 3 and not (
        has_gps and MapFrame.of(crs).is_on_map
    ):
        raise _too_little_control(anchoring)


def adjusted_to_anchors(block: ImageBlock, anchoring: Anchoring) -> tuple[ImageBlock, str | None, PoseError]:
    """Return a computed block adjusted, its CRS and its error. Without anchors it keeps its own frame."""
    gcps, checkpoints, crs = _usable_gcps(block.cameras(), anchoring)
    placed, crs = _placed(block.cameras(), block.points, anchoring, gcps, crs, None, is_adjusted=False)
    priors = _lens_priors(block, anchoring.tags)
    residuals: list[Residual] = []
    with stage("bundle adjustment"):
        if placed is None:
            adjusted, error = adjust_freely(block, priors)
        else:
            block = block.moved(placed.similarity)
            priors = priors._replace(gnss=placed.gnss, gcps=placed.gcps)
            adjusted, error, residuals = adjust_on_map(block, priors, placed.misfit)
            _warn_of_poor_control(anchoring, placed.gcps, adjusted.priors.gcps.sigma, crs, "")
            residuals += [each for each in placed.residuals if not each.is_used]
            error = replace(error, basis=placed.error.basis)
    block = replace(block, poses=adjusted.block.poses, lenses=adjusted.block.lenses)
    block = replace(block, points=triangulated(block.cameras(), block.observations, len(block.points)))
    notes: dict[str, Any] = {
        "lenses": _lens_notes(adjusted, anchoring.tags),
        **_control_notes(residuals, anchoring, crs),
    }
    notes["reprojection_error"] = float(np.sqrt(2 * np.mean(reprojection_errors(adjusted.block) ** 2)))
    notes |= _checkpoint_notes(block.cameras(), checkpoints, error)
    return block, crs, replace(error, notes=notes)


def moved_to_anchors(model: Poses, shots: Sequence[int], cameras: list[Pinhole], anchoring: Anchoring) -> Poses:
    """Return given poses, moved as a whole. `cameras` are those of these `shots`."""
    centres = np.array([camera.centre for camera in cameras])
    subject = centres if model.points is None else model.points
    gcps, checkpoints, crs = _usable_gcps(cameras, anchoring)
    placed, crs = _placed(cameras, subject, anchoring, gcps, crs, model.crs, is_adjusted=True)
    if placed is None or crs is None:
        return model
    model = model.moved(placed.similarity, crs)
    _warn_of_poor_control(anchoring, placed.gcps, placed.misfit, crs, ", or else the poses are bent")
    heights = [each.residual[2] for each in placed.residuals if each.is_used and np.isfinite(each.position[2])]
    if heights:  # doming of the model shows in them
        error = replace(placed.error, rest=float(np.sqrt(np.mean(np.square(heights)))))
    else:
        error = _with_focal_uncertainty(placed.error, model, shots, cameras, anchoring.tags)
    on_map = [replace(camera, pose=moved_poses(camera.pose, placed.similarity)) for camera in cameras]
    notes = _control_notes(placed.residuals, anchoring, crs) | _checkpoint_notes(on_map, checkpoints, error)
    return model._replace(error=replace(error, notes=notes))


def _placed(
    cameras: list[Pinhole],
    subject: FloatArray,
    anchoring: Anchoring,
    gcps: ControlPoints,
    crs: str | None,
    own_crs: str | None,
    *,
    is_adjusted: bool,
) -> tuple[Placed | None, str | None]:
    """`crs` is that of the control, and `own_crs` any that the cameras have."""
    if gcps.names and not MapFrame.of(crs).is_on_map:  # GNSS says nothing of a local frame
        gnss = NO_GNSS
    elif own_crs:
        x, y, z = np.transpose([camera.centre for camera in cameras])
        gnss = KnownPositions.loosely_at(np.column_stack([*transformed(own_crs, crs, x, y), z]), _GIVEN_SIGMA)
    elif anchoring.uses_gps or anchoring.gcps:
        gnss, crs = gnss_positions(anchoring.paths, anchoring.tags, cameras, crs)
    else:
        gnss = NO_GNSS
    if gcps.names and len(gnss.views) and not _lie_together(gnss, gcps):
        warn("the photographs' own positions lie far from the control points, and were not used. Check both.")
        gnss = NO_GNSS
    placed = place_rigidly(cameras, subject, gnss, gcps, is_adjusted=is_adjusted)
    if placed and altitudes_cannot_level(cameras, placed):
        warn(
            f"the GPS altitudes drift by {gps_misfit(cameras, placed)['altitudes']:.0f} m (RMS) during the flight, "
            "and were left out. The flight is taken to be level, so the map may be tilted by a degree or two."
        )
        placed = place_rigidly(cameras, subject, as_level_flight(cameras, gnss), gcps, is_adjusted=is_adjusted)
    if placed is None:
        if anchoring.gcps:
            raise _too_little_control(anchoring)
        if anchoring.uses_gps:
            cause = "lie too nearly on a line or a point" if len(gnss.views) >= 3 else "are missing"
            warn(f"the scale and position are the model's own, and may be arbitrary: GPS positions {cause}.")
        return None, None
    if strays := [anchoring.paths[view].name for view in gnss.views if view not in placed.gnss.views]:
        warn(f"the GPS positions of {some_of(strays)} contradict the other photographs', and were not used.")
    if poor := [f"{name} by {size:.0f} m" for name, size in gps_misfit(cameras, placed).items() if size > POOR_GPS]:
        warn(
            f"the GPS drifts or jumps during the flight, its {' and its '.join(poor)} (RMS). It counts for less, so "
            f"the map's place is less certain. Surveyed points ({option('control')}) would fix that."
        )
    is_corrected = np.mean([each.accuracy[0] < RTK for each in anchoring.tags]) > 0.5
    basis = "control" if placed.gcps.names else "RTK" if is_corrected else "GPS"
    return placed._replace(error=replace(placed.error, basis=basis)), crs


def _lie_together(gnss: KnownPositions, gcps: ControlPoints) -> bool:
    apart = np.median(gnss.positions[:, :2], axis=0) - np.median(gcps.positions[:, :2], axis=0)
    return bool(np.linalg.norm(apart) < SAME_SITE + np.ptp(gnss.positions[:, :2], axis=0).max())


def _usable_gcps(cameras: list[Pinhole], anchoring: Anchoring) -> tuple[ControlPoints, ControlPoints, str | None]:
    """Return the control points, the checkpoints, and their CRS."""
    if (path := anchoring.gcps) is None:
        return NO_CONTROL, NO_CONTROL, None
    gcps, crs = _gcps_of(path, anchoring)
    is_held_out = _are_held_out(gcps, anchoring)
    gcps, strays = without_stray_marks(cameras, in_stored_pixels(path, gcps, anchoring.paths, cameras))
    for point, view in strays:
        warn(
            f"{path.name}: the mark of {gcps.names[point]} in {anchoring.paths[view].name} "
            "misses that point's other marks, and was left out."
        )
    has_two = np.bincount(gcps.observations.points, minlength=len(gcps.names)) >= 2
    if not has_two.any():
        raise InputError(
            f"{path}: no point has marks that meet in two posed photographs. Check the names and the pixels."
        )
    if not has_two.all():
        warn(
            f"{path.name}: left out, as a point needs two marks with equal coordinates: "
            f"{some_of(gcps.taken(~has_two).names)}."
        )
    check_handedness(path, gcps.taken(has_two), cameras)
    return gcps.taken(has_two & ~is_held_out), gcps.taken(has_two & is_held_out), crs


def _are_held_out(gcps: ControlPoints, anchoring: Anchoring) -> BoolArray:
    names, is_held_out = [plain_text(name) for name in gcps.names], np.zeros(len(gcps.names), bool)
    for wanted in anchoring.checkpoints:
        pattern = plain_text(wanted.strip())
        is_meant = [name == pattern if pattern in names else fnmatchcase(name, pattern) for name in names]
        if not any(is_meant):
            raise InputError(
                f"{anchoring.gcps}: it has no point named {wanted!r}. Give {option('checkpoints')} names from the "
                f"column after the photograph's. It has: {some_of(gcps.names)}."
            )
        is_held_out |= is_meant
    return is_held_out


def _too_little_control(anchoring: Anchoring) -> InputError:
    besides = ", besides the checkpoints" * bool(anchoring.checkpoints)
    return InputError(f"{anchoring.gcps}: without GPS it takes three marked points that are not on a line{besides}.")


def _checkpoint_notes(cameras: list[Pinhole], checkpoints: ControlPoints, error: PoseError) -> dict[str, Any]:
    return {"checkpoints": checkpoint_records(cameras, checkpoints, error)} if checkpoints.names else {}


def _gcps_of(path: Path, anchoring: Anchoring) -> tuple[ControlPoints, str]:
    places = [each.place[:2] for each in anchoring.tags if each.place and not each.unsigned]
    return read_gcp_list(path, anchoring.paths, anchoring.gcp_sigma, places[len(places) // 2] if places else None)


def _warn_of_poor_control(
    anchoring: Anchoring, gcps: ControlPoints, found: FloatArray, crs: str | None, otherwise: str
) -> None:
    if anchoring.gcps and (found >= MUCH_WORSE * gcps.sigma).any():
        (across, _, up), unit = np.maximum(found, gcps.sigma), MapFrame.of(crs).ground_unit
        warn(
            f"{anchoring.gcps.name}: its points are much worse than their noise of {gcps.sigma[0]:.2g} {unit}"
            f"{otherwise}. They fit to {across:.2g} {unit} across and {up:.2g} {unit} in height, and are weighted so."
        )


def _lens_priors(block: ImageBlock, tags: Sequence[Tags]) -> Priors:
    means, sigmas = [], []
    for lens, each in zip(block.lenses, _tags_of_lenses(block, tags), strict=True):
        focal, (rows, columns) = each.focal or lens[0], each.shape
        means.append([focal, (columns - 1) / 2, (rows - 1) / 2, 0, 0, 0, 0, 0])
        fraction = _FOCAL_SIGMA if each.focal and not each.is_cropped else _UNTAGGED_SIGMA
        centre_sigma = (_CROPPED_CENTRE_SIGMA if each.is_cropped else _CENTRE_SIGMA) * max(rows, columns)
        sigmas.append([fraction * focal, centre_sigma, centre_sigma, *_DISTORTION_SIGMAS])
    return Priors(np.array(means), np.array(sigmas), NO_GNSS, NO_CONTROL)


def _tags_of_lenses(block: ImageBlock, tags: Sequence[Tags]) -> list[Tags]:
    return [tags[view] for view in np.unique(block.lens_of, return_index=True)[1]]


def _lens_notes(adjusted: Adjusted, tags: Sequence[Tags]) -> list[dict[str, Any]]:
    found = zip(adjusted.block.lenses, adjusted.lens_sigmas, _tags_of_lenses(adjusted.block, tags), strict=True)
    return [{"focal": float(lens[0]), "sigma": float(sigmas[0]), "tagged": each.focal} for lens, sigmas, each in found]


def _with_focal_uncertainty(
    error: PoseError, model: Poses, shots: Sequence[int], cameras: list[Pinhole], tags: Sequence[Tags]
) -> PoseError:
    """Add the focal length's uncertainty. Parallel views cannot determine it, and each range is wrong in proportion."""
    axes, centres = (np.array([model.shots[k].camera.pose[:3, column] for k in shots]) for column in (2, 3))
    if model.points is None or np.linalg.norm(axes.mean(axis=0)) < _PARALLEL:
        return error
    off = [abs(camera.matrix[0, 0] / each.focal - 1) for camera, each in zip(cameras, tags, strict=True) if each.focal]
    fraction = float(np.hypot(_FOCAL_SIGMA, np.median(off) if off else _FOCAL_SIGMA))
    offset = np.hypot(error.sigmas["offset"], fraction * (centres[:, 2].mean() - error.frame[2, 3]))
    return replace(error, sigmas={**error.sigmas, "offset": float(offset), "relief": fraction * error.radius})


def _control_notes(residuals: list[Residual], anchoring: Anchoring, crs: str | None) -> dict[str, Any]:
    unit = MapFrame.of(crs).ground_unit
    for each in residuals:
        if anchoring.gcps and not each.is_used:
            distance = np.linalg.norm(each.residual[np.isfinite(each.position)])
            warn(
                f"{anchoring.gcps.name}: {each.name} lies {distance:.3g} {unit} "
                "from where the other points put it, and was left out. Check its coordinates."
            )
    return {"control": [_record_of(each) for each in residuals]} if residuals else {}


def _record_of(point: Residual) -> dict[str, Any]:
    """A point without a height has its residual only to the east and the north."""
    (x, y, _), is_surveyed = point.position.tolist(), np.isfinite(point.position)
    residual, sigma = point.residual[is_surveyed].tolist(), point.sigma[is_surveyed].tolist()
    return {"name": point.name, "x": x, "y": y, "residual": residual, "sigma": sigma, "used": point.is_used}
