"""Whether a list of marks means the photographs' own pixels, and its coordinates the place that they show."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.gnss import Fixes, Marks
from surfrec.cameras.adjustment.ground_control import STRAY_MARK, typical_miss
from surfrec.cameras.adjustment.image_block import moved_poses, triangulated
from surfrec.cameras.adjustment.similarity import place
from surfrec.exceptions import InputError, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.images.pixels import orientation, stored_shape

_BETTER = 5.0  # times, by which another reading must fit better than the plain one
_SCALES = np.geomspace(1 / 8, 8, 49)  # of the marked images' size over the photographs'


def in_stored_pixels(path: Path, marks: Marks, photographs: Sequence[Path], cameras: list[Pinhole]) -> Marks:
    """Marks may be those of the photographs as a viewer shows them, or at another size. Then their rays do not meet."""
    from scipy.optimize import minimize_scalar

    sightings = marks.sightings
    angle, plain = typical_miss(cameras, sightings)
    if angle < STRAY_MARK / 2:
        return marks
    files = {view: (stored_shape(photographs[view]), orientation(photographs[view])) for view in set(sightings.views)}
    shapes, codes = (np.array([files[view][part] for view in sightings.views]) for part in range(2))

    def read_as(is_shown: bool, scale: float) -> FloatArray:
        pixels = (sightings.pixels + 0.5) / scale - 0.5
        return _from_shown(pixels, shapes, codes) if is_shown else pixels

    def miss(is_shown: bool, scale: float) -> float:
        pixels = read_as(is_shown, scale)
        is_inside = ((pixels > -1) & (pixels < shapes[:, ::-1])).all(axis=1)
        return typical_miss(cameras, sightings._replace(pixels=pixels))[1] if is_inside.mean() > 0.8 else 1e9

    readings = [(is_shown, scale) for is_shown in {False, bool((codes > 1).any())} for scale in _SCALES.tolist()]
    is_shown, scale = min(readings, key=lambda reading: miss(*reading))
    refined = minimize_scalar(lambda each: miss(is_shown, each), bounds=(scale / 1.1, scale * 1.1)).x
    scale = scale if miss(is_shown, scale) < 2 * miss(is_shown, refined) else float(refined)
    if _BETTER * miss(is_shown, scale) > plain:
        return marks
    causes = ["turned by their EXIF orientation"] * is_shown + [f"at {scale:.3g} times their size"] * (
        abs(scale - 1) > 1e-9
    )
    warn(f"{path.name}: its marks meet only in the photographs {' and '.join(causes)}, and were read so.")
    return marks._replace(sightings=sightings._replace(pixels=read_as(is_shown, scale)))


def _from_shown(pixels: FloatArray, shapes: np.ndarray, codes: np.ndarray) -> FloatArray:
    """Take columns and rows of images that their EXIF orientations turned to the images as they are stored."""
    is_swapped = codes[:, None] > 4
    last = np.where(is_swapped, shapes, shapes[:, ::-1]) - 1
    is_flipped = np.column_stack([np.isin(codes, (2, 3, 6, 7)), np.isin(codes, (3, 4, 7, 8))])
    pixels = np.where(is_flipped, last - pixels, pixels)
    return np.where(is_swapped, pixels[:, ::-1], pixels)


def check_handedness(path: Path, marks: Marks, cameras: list[Pinhole]) -> None:
    """Northing before easting mirrors the points. Flat ones still fit, but only upside down."""
    in_model = triangulated(cameras, marks.sightings, len(marks.names))
    extent = float(np.ptp(marks.positions, axis=0).max())
    own, swapped = (
        place(in_model, Fixes.loosely_at(marks.positions[:, axes], 0.01 * extent)) for axes in ([0, 1, 2], [1, 0, 2])
    )
    if own is None or swapped is None or not marks.is_surveyed.all():
        return
    looks_up = moved_poses(np.array([camera.pose for camera in cameras]), own.similarity)[:, 2, 2].mean() > 0.5
    if own.misfit > _BETTER**2 * max(swapped.misfit, own.freedom / _BETTER):
        raise InputError(
            f"{path}: its points fit the photographs only as their mirror image. Swap x and y: east comes first."
        )
    if looks_up and swapped.misfit < _BETTER * own.misfit + own.freedom:
        warn(
            f"{path.name}: its points put the cameras below them. Unless these look up, swap x and y: east comes first."
        )
