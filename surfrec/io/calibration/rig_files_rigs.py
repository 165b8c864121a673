"""Whether a raw stereo pair is rectified by its calibration as that is written, or only by a usual mistake in it."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec.cameras import StereoRig
from surfrec.cameras.image_filters import as_image, shrink
from surfrec.cameras.mvs.costs import standard_colours
from surfrec.cameras.mvs.rectification import resized
from surfrec.cameras.mvs.rectification_rectifying import as_pair
from surfrec.cameras.mvs.rectified import match_at_low_resolution
from surfrec.cameras.mvs.vertical_parallax import measure_row_error
from surfrec.exceptions import InputError, warn

Images = tuple[np.ndarray, np.ndarray]
_WIDEST = 640  # pixels, about, at which the readings are tried
_SOUND = 0.25, 0.3  # a reading that matches this fraction, with rows off by under so many pixels, is not doubted
_BETTER = 3.0  # times, by which another reading must match more, or have its rows less off


class _Agreement(NamedTuple):
    matched: float
    row_error: float

    def beats(self, other: "_Agreement") -> bool:
        is_closer = self.matched > 0.9 * other.matched and _BETTER * self.row_error < other.row_error
        is_fuller = self.matched > _BETTER * other.matched and self.row_error < 1
        return self.matched > _SOUND[0] and (is_closer or is_fuller)


def as_rows_agree(path: Path, rig: StereoRig, images: Images) -> tuple[StereoRig, Images]:
    """Return the rig and the left and the right image, read so that their rows agree. Any change gets a warning."""
    if images[0].shape != images[1].shape:
        return rig, images
    given = _agreement(rig, images)
    if given.matched > _SOUND[0] and given.row_error < _SOUND[1]:
        return rig, images
    readings = {
        "with the two images in the other order": (rig, images[::-1]),
        "with its rotation transposed": (replace(rig, rotation=rig.rotation.T), images),
    }
    tried = {cause: _agreement(*reading) for cause, reading in readings.items()}
    if not (better := [cause for cause in tried if tried[cause].beats(given)]):
        return rig, images
    cause = min(better, key=lambda each: tried[each].row_error)
    warn(f"{path.name}: the pair's rows agree only {cause}, so it was read that way.")
    return readings[cause]


def _agreement(rig: StereoRig, images: Images) -> _Agreement:
    factor = max(round(images[0].shape[1] / _WIDEST), 1)
    first, second = (shrink(as_image(image, "an image"), factor) for image in images)
    try:
        pair = as_pair(first, second, resized(rig, 1 / factor))
    except InputError:  # `Stereo` says why, if this reading is the one that stays
        return _Agreement(0.0, np.inf)
    left, right = (standard_colours(np.rot90(image, pair.quarter_turns)) for image in (pair.left, pair.right))
    if min(left.shape[:2]) < 16:
        return _Agreement(0.0, np.inf)
    coarse, step = match_at_low_resolution(left, right)
    is_in_front = coarse + pair.offset > -step
    return _Agreement(
        float(is_in_front.mean() / pair.grid.inside.mean()), measure_row_error(left, right, coarse, step).typical
    )
