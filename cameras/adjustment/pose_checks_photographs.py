"""Whether the features that photographs share lie on rays that meet, as their poses say."""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec._threads import in_parallel
from surfrec.cameras.adjustment.pose_checks import (
    Changes,
    Stated,
    find_mistakes,
    mistake_in_size,
    mistakes_in_poses,
    object_to,
    read_with,
    some_neighbours,
)
from surfrec.cameras.image_filters import as_image, shrink
from surfrec.exceptions import InputError, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.pose_conventions import WrittenPoses

_SIDE = 500  # pixels, about, of the images in which features are found
_TOLERANCES = np.array([0.003, 0.01])  # radians by which two rays may miss each other: about one and four such pixels
_FEWEST = 20  # matches of a pair; fewer come by chance
_PLENTY, _MOSTLY = 150, 0.5  # with fewer matches, poses that fit such a share of them may be beaten by chance
_CONTRADICTED = 0.1
_TINY_FLIGHT = 0.005  # extent over altitude, which only degrees give


class _Features(NamedTuple):
    pixels: FloatArray  # columns and rows at the full size
    descriptors: np.ndarray
    shape: tuple[int, ...]


def check_photographs(
    source: Path | str,
    images: Sequence[ArrayLike],
    lenses: Sequence[Pinhole],
    poses: WrittenPoses,
    stated: Stated,
) -> None:
    """Object to poses that a usual mistake explains. Features can mislead, so other disagreement is a warning."""
    from skimage.feature import match_descriptors

    if stated is not None and "positions" not in stated:
        _refuse_degrees(source, poses)
    chosen = some_neighbours(len(images), groups=2)
    lenses, poses, matches = [lenses[k] for k in chosen], poses.taken(chosen), {}
    with stage("checking the poses"):
        features = in_parallel(lambda index: _features(images[index]), chosen)
        for (first, own), (second, other) in combinations(enumerate(features), 2):
            if min(len(own.pixels), len(other.pixels)) >= _FEWEST:
                pairs = match_descriptors(own.descriptors, other.descriptors, max_ratio=0.7)
                if len(pairs) >= _FEWEST:
                    matches[first, second] = own.pixels[pairs[:, 0]], other.pixels[pairs[:, 1]]
    if not matches:
        return

    def agreement(changes: Changes) -> float:
        matrices = read_with(poses, changes).matrices()
        used = [lens.scaled(*changes["resized"]) if "resized" in changes else lens for lens in lenses]
        meeting = []
        for pair, pixels in matches.items():
            rays = [used[k].rays(*each.T) @ matrices[k, :3, :3].T for k, each in zip(pair, pixels, strict=True)]
            meeting.append(_meet(rays[0], rays[1], matrices[pair[1], :3, 3] - matrices[pair[0], :3, 3]))
        return float(np.concatenate(meeting).mean())

    mistakes = [*mistakes_in_poses(poses), *mistake_in_size(lenses[0], features[0].shape)]
    share, count = agreement({}), sum(len(pixels) for pixels, _ in matches.values())
    if (count >= _PLENTY or share < _MOSTLY) and (found := find_mistakes(agreement, mistakes)):
        object_to(f"{source}: the photographs contradict these poses.", found, stated)
    elif share < _CONTRADICTED:
        warn(f"{source}: only {share:.0%} of the features that photographs share fit these poses and intrinsics.")


def _refuse_degrees(source: Path | str, poses: WrittenPoses) -> None:
    """On a level flight, degrees that are taken for metres only shrink the baselines, which no feature shows."""
    places = poses.places
    extent, farthest = np.ptp(places[:, :2], axis=0).max(), np.abs(places[:, :2]).max(axis=0)
    is_tiny = 0 < extent < _TINY_FLIGHT * min(np.abs(places[:, 2]).min(), farthest.min() * 10, 100)
    if poses.turns.shape[1:] == (3,) and not poses.are_in_degrees and is_tiny and farthest.max() <= 360:
        raise InputError(
            f"{source}: its positions look like longitude and latitude, not metres. Pass --poses lonlat or latlon, "
            "by their order, or --poses xy to keep them."
        )


def _features(photograph: ArrayLike) -> _Features:
    from skimage.feature import SIFT

    image = as_image(photograph, "a photograph")
    factor = max(round(max(image.shape[:2]) / _SIDE), 1)
    grey = np.nan_to_num(shrink(image, factor)).mean(axis=2)
    sift = SIFT(upsampling=2 if max(grey.shape) < _SIDE / 2 else 1)
    try:
        sift.detect_and_extract((grey - grey.min()) / (np.ptp(grey) or 1))
    except (RuntimeError, IndexError):  # it found none
        return _Features(np.empty((0, 2)), np.empty((0, 0)), image.shape)
    return _Features((sift.positions[:, ::-1] + 0.5) * factor - 0.5, sift.descriptors, image.shape)


def _meet(first: FloatArray, second: FloatArray, baseline: FloatArray) -> np.ndarray:
    """Tell, for each pair of rays and each tolerance, whether they meet before both cameras."""
    first, second = (rays / np.linalg.norm(rays, axis=1, keepdims=True) for rays in (first, second))
    along = baseline / (np.linalg.norm(baseline) or 1)
    normals = np.cross(along, first), np.cross(along, second)
    sines = [np.linalg.norm(each, axis=1) + 1e-12 for each in normals]
    off_plane = np.linalg.norm(normals[0] / sines[0][:, None] - normals[1] / sines[1][:, None], axis=1) * np.minimum(
        *sines
    )
    diverging = np.arctan2(sines[0], first @ along) - np.arctan2(sines[1], second @ along)
    return np.maximum(off_plane, diverging)[:, None] < _TOLERANCES
