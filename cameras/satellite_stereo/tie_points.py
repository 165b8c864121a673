"""Tie points between satellite images, found before their pointing or the ground's height is known.

Corners of one image (Shi and Tomasi 1994) are sought by normalized cross-correlation along their epipolar lines in the
others. A pointing error moves all those lines sideways by the same amount. So a few corners are sought in a wide band,
and the rest in a narrow band at the offset that those show.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import steps
from surfrec._threads import in_parallel
from surfrec.cameras.adjustment.rpc_bias import Pointing, adjust
from surfrec.cameras.image_filters import box_mean
from surfrec.cameras.mvs.depth_fusion import window_around
from surfrec.cameras.satellite_stereo.rpc_image import SceneImage
from surfrec.exceptions import InputError, option, warn

# The corners, set by hand.
_CORNERS = 160  # at most, from each image
_RADIUS = 12  # pixels, of a corner's template
_CORNER_SEARCH = 20  # pixels, within which the best corner is taken
_LATTICE = 48  # places along each side of an image, among which the overlap is sought
_SOFT_CLIP = 20.0  # grey levels of contrast, beyond which more counts little, so that no one shadow decides
_BACKGROUND_RADIUS = 3  # pixels, of the local mean that is subtracted from a template

# The search, set by hand.
WORST_POINTING = 60.0  # metres
_WIDE_BAND, _NARROW_BAND = 40, 5  # half widths in pixels; the first is widened to hold the worst pointing
_BATCH, _MAX_WIDE = 8, 80  # corners that are sought in the wide band: at a time, and at most
_ENOUGH = 30  # matches, from which no larger template is tried
_FACTORS = (1, 2)  # by which templates are enlarged in turn, since seasons change the finest detail most
_AGREEING, _AGREEMENT = 5, 1.5  # matches that must have the same offset, to within this many pixels
_OVER_CHANCE = 4  # times the number that would agree by chance, which must agree as well
_MIN_CORRELATION = 0.35  # of a match
_MIN_LEAD, _PEAK_RADIUS = 0.05, 3  # a match's lead in correlation over any that is this many pixels away

# The linking of a set, set by hand.
MIN_PARALLAX = 0.02  # base over height, or about a degree; one pixel of parallax is then fifty in height
_MIN_TIES = 5  # the fewest tie points that join two images
_HEIGHT_PERCENTILES = (2, 98)  # of the first pair's tie points, which narrow the later searches
_BEYOND_MODELS = 1.5  # times the range of heights for which the RPCs were made, since some omit hilltops
_MIN_REACH = 300.0  # metres, to each side of that range's middle


class _Band(NamedTuple):
    """A strip along an epipolar line, in pixels: its offset from the line, its half width, and its sampling step."""

    sideways: float
    reach: int
    factor: int


class _Match(NamedTuple):
    pixel: FloatArray
    sideways: float  # pixels, from where the models put the line


def choose_corners(own: SceneImage, others: Sequence[SceneImage], heights: tuple[float, float]) -> FloatArray:
    """Return (corners, 2), spread over what the other images may see, in a random order."""
    fractions = np.moveaxis(np.indices((_LATTICE, _LATTICE)) + 0.5, 0, -1).reshape(-1, 2) / _LATTICE
    places = _RADIUS + _CORNER_SEARCH + fractions * np.maximum(own.size - 2 * (_RADIUS + _CORNER_SEARCH), 1)
    ends = own.sensor.locate(places[:, None], heights)
    in_overlap = np.any([np.isfinite(_within(other, other.sensor.project(ends), 0)[:, 0]) for other in others], axis=0)
    chosen = np.random.default_rng(0).permutation(places[in_overlap])[:_CORNERS]
    corners = np.array([_corner_near(own, place) for place in chosen]).reshape(-1, 2)
    corners = corners[np.isfinite(corners[:, 0])]
    return corners[np.sort(np.unique(corners // _RADIUS, axis=0, return_index=True)[1])]


def match_corners(
    own: SceneImage, features: FloatArray, other: SceneImage, heights: tuple[float, float]
) -> tuple[FloatArray, FloatArray]:
    """Return where the corners are in another image, and roughly how high that puts them. Both are NaN if not found."""
    ends = own.sensor.locate(features[:, None], heights)
    wide = max(_WIDE_BAND, round(WORST_POINTING / own.pixel))
    lines = other.sensor.project(ends)
    beside = other.sensor.project(own.sensor.locate(features[:, None] + np.eye(2), heights[0]))
    warps = np.swapaxes(beside - lines[:, :1], 1, 2)  # from a step in the own image to one in the other
    fractions = _within(other, lines, wide)
    spans = lines[:, 1] - lines[:, 0]
    parts = lines[:, :1] + fractions[..., None] * spans[:, None]
    seen = np.flatnonzero(np.isfinite(fractions[:, 0]))

    def search(indices: np.ndarray, sideways: float, band: int, factor: int) -> list[_Match | None]:
        where = _Band(sideways, band, factor)
        return in_parallel(lambda k: _search(own, features[k], other, parts[k], warps[k], where), indices)

    def attempt(factor: int) -> FloatArray:
        found, offsets = np.full((len(lines), 2), np.nan), []
        for start in range(0, min(len(seen), _MAX_WIDE), _BATCH):
            offsets += [match.sideways for match in search(seen[start : start + _BATCH], 0.0, wide, factor) if match]
            if (offset := _agreed(np.array(offsets), wide)) is not None:
                for index, match in zip(seen, search(seen, offset, _NARROW_BAND * factor, factor), strict=True):
                    found[index] = match.pixel if match else np.nan
                break
        return found

    found = np.full((len(lines), 2), np.nan)
    for factor in _FACTORS:
        if np.isfinite(found[:, 0]).sum() < min(_ENOUGH, len(seen) / 2):
            found = np.where(np.isnan(found), attempt(factor), found)
    along = np.sum((found - lines[:, 0]) * spans, axis=1) / np.sum(spans**2, axis=1).clip(1e-9)
    return found, heights[0] + along.clip(0, 1) * (heights[1] - heights[0])


def _agreed(offsets: FloatArray, band: int) -> float | None:
    """Return the offset from the epipolar lines that more matches have than chance would give, if there is one."""
    is_near, by_chance = np.abs(offsets - offsets[:, None]) < _AGREEMENT, len(offsets) * _AGREEMENT / band
    if not len(offsets) or is_near.sum(axis=1).max() < _AGREEING - 0.5 + _OVER_CHANCE * by_chance:
        return None
    return float(np.median(offsets[is_near[is_near.sum(axis=1).argmax()]]))


def _within(image: SceneImage, lines: FloatArray, margin: float) -> FloatArray:
    """Return (lines, 2): the fractions of each one's length at which it enters and leaves the image, or NaN."""
    start, step = lines[:, 0], lines[:, 1] - lines[:, 0]
    step = np.where(np.abs(step) < 1e-9, 1e-9, step)
    crossings = np.sort([(-margin - start) / step, (image.size + margin - start) / step], axis=0)
    fractions = np.column_stack([crossings[0].max(axis=1).clip(min=0), crossings[1].min(axis=1).clip(max=1)])
    return np.where(fractions[:, :1] < fractions[:, 1:], fractions, np.nan)


def _corner_near(image: SceneImage, place: FloatArray) -> FloatArray:
    """Return the pixel whose surroundings vary most in the direction where they vary least (Shi and Tomasi 1994)."""
    window = window_around(place[::-1], image.pixels.shape, _RADIUS + _CORNER_SEARCH)
    if window is None or min((grey := image.grey(window)).shape) <= 2 * _RADIUS:
        return np.full(2, np.nan)
    down, across = (np.tanh(np.nan_to_num(slope) / _SOFT_CLIP) for slope in np.gradient(grey))
    xx, yy, xy = (box_mean(product, _RADIUS) for product in (across * across, down * down, across * down))
    least = (xx + yy - np.hypot(xx - yy, 2 * xy)) * (box_mean(np.isnan(grey).astype(np.float32), _RADIUS) < 1e-4)
    least = least[_RADIUS:-_RADIUS, _RADIUS:-_RADIUS]
    row, column = np.unravel_index(least.argmax(), least.shape)
    corner = np.array([window[1].start + column, window[0].start + row], float) + _RADIUS
    return corner if least.max() > 0 else np.full(2, np.nan)


def _search(
    own: SceneImage, feature: FloatArray, other: SceneImage, line: FloatArray, warp: FloatArray, band: _Band
) -> _Match | None:
    """Correlate a corner's template with a strip along its epipolar line.

    Both are resampled so that the line is a row.
    """
    from skimage.feature import match_template

    along = np.linalg.solve(warp, line[1] - line[0])
    length = float(np.hypot(*along))
    x, y = along / length if length else (1.0, 0.0)
    factor, rotation = band.factor, band.factor * np.array([[x, -y], [y, x]])
    template = _patch(
        own, feature - rotation @ [_RADIUS, _RADIUS], rotation, (2 * _RADIUS + 1, 2 * _RADIUS + 1), factor
    )

    before = np.array([_WIDE_BAND, band.reach - band.sideways]) / factor  # the pointing errs along the line too
    rows, columns = (int(size / factor) + 2 * _RADIUS + 1 for size in (2 * band.reach, length + 2 * _WIDE_BAND))
    strip = _patch(other, line[0] - warp @ rotation @ (before + _RADIUS), warp @ rotation, (rows, columns), factor)
    if not (strip.any() and template.any()) or (peak := _clear_peak(match_template(strip, template))) is None:
        return None
    return _Match(line[0] + warp @ rotation @ (peak - before), factor * (peak[1] - before[1]))


def _patch(image: SceneImage, corner: FloatArray, steps: FloatArray, shape: tuple[int, int], factor: int) -> FloatArray:
    """Resample a parallelogram, and keep only its fine contrast, which changes least between dates. No data is 0."""
    from scipy import ndimage

    corners = corner + np.array([[0, 0], [shape[1], 0], [0, shape[0]], shape[::-1]]) @ steps.T
    if (window := window_around(corners[:, ::-1], image.pixels.shape, 4)) is None:
        return np.zeros(shape, np.float32)
    grey = image.grey(window)
    filled = np.nan_to_num(grey)
    contrast = np.tanh(
        (box_mean(filled, factor - 1) - box_mean(filled, _BACKGROUND_RADIUS * factor)) / _SOFT_CLIP
    ) * np.isfinite(grey)
    offset = corner[::-1] - [window[0].start, window[1].start]
    return ndimage.affine_transform(contrast, steps[::-1, ::-1], offset, shape, order=1)


def _clear_peak(correlation: FloatArray) -> FloatArray | None:
    """Return the subpixel column and row of the correlation's peak, unless it is weak, on the border or ambiguous."""
    row, column = np.unravel_index(correlation.argmax(), correlation.shape)
    around = correlation[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].copy()
    correlation[tuple(slice(max(at - _PEAK_RADIUS, 0), at + _PEAK_RADIUS + 1) for at in (row, column))] = 0
    if around.shape != (3, 3) or around[1, 1] < max(_MIN_CORRELATION, correlation.max() + _MIN_LEAD):
        return None
    slope = np.array([around[1, 2] - around[1, 0], around[2, 1] - around[0, 1]]) / 2
    twist = (around[0, 0] + around[2, 2] - around[0, 2] - around[2, 0]) / 4
    hessian = np.array([[np.diff(around[1], 2)[0], twist], [twist, np.diff(around[:, 1], 2)[0]]])
    if np.linalg.det(hessian) <= 0 or np.abs(shift := np.linalg.solve(hessian, -slope)).max() > 1:
        return None
    return np.array([column, row]) + shift


def link(images: Sequence[SceneImage], heights: tuple[float, float] | None) -> tuple[list[SceneImage], Pointing]:
    """Tie the images together and correct their pointing. Return those that are tied, from the one nearest to nadir.

    `heights` are the lowest and the highest of the ground, if they are known.
    """
    images = sorted(images, key=lambda image: float(np.hypot(*image.lean)))
    names, parallax = ", ".join(image.name for image in images), widest_parallax(images)
    if parallax < MIN_PARALLAX:
        raise InputError(
            f"{names}: the views are only {np.degrees(parallax):.1f}° apart, which shows no heights. "
            "Take images from directions that differ by 5° to 45°."
        )
    heights = _widened(heights, parallax) if heights else heights_of_models(images)

    linked: set[int] = set()
    untried, ties, do_overlap = list(range(len(images))), [], False
    while len(linked) < len(images) and (anchors := [k for k in untried if k in linked or not linked]):
        untried.remove(anchor := anchors[0])
        features = choose_corners(images[anchor], images[:anchor] + images[anchor + 1 :], heights)
        do_overlap |= len(features) >= _MIN_TIES
        pixels, guesses = _ties_from(images, anchor, features, heights)
        if len(guesses):
            ties.append((pixels, guesses))
            linked |= set(np.flatnonzero(np.isfinite(pixels[..., 0]).any(axis=0)).tolist())
    if widest_parallax(tied := [images[k] for k in sorted(linked)]) < MIN_PARALLAX:
        raise InputError(f"{names}: {_why_untied(heights, do_overlap)}")
    if loose := [image.name for k, image in enumerate(images) if k not in linked]:
        warn(f"left out, as they share no clear ground with the other images: {', '.join(loose)}.")

    pixels, guesses = map(np.concatenate, zip(*ties, strict=True))
    pointing = adjust([image.sensor for image in tied], pixels[:, sorted(linked)], guesses)
    return [replace(image, sensor=sensor) for image, sensor in zip(tied, pointing.sensors, strict=True)], pointing


def parallax_of(first: SceneImage, second: SceneImage) -> float:
    """Return two images' base-to-height ratio: the metres of parallax for each metre of height."""
    return float(np.hypot(*(first.lean - second.lean)))


def _ties_from(
    images: Sequence[SceneImage], anchor: int, features: FloatArray, heights: tuple[float, float]
) -> tuple[FloatArray, FloatArray]:
    """Return (ties, images, 2) pixels, and a guess at each tie's place. The first match narrows the later searches."""
    own, pixels = images[anchor], np.full((len(features), len(images), 2), np.nan)
    others = sorted(set(range(len(images))) - {anchor}, key=lambda k: -parallax_of(own, images[k]))
    for other in steps("finding tie points", others if len(features) else []):
        found, levels = match_corners(own, features, images[other], heights)
        if np.count_nonzero(np.isfinite(levels)) >= _MIN_TIES:
            pixels[:, other] = found
            low, high = _widened(np.nanpercentile(levels, _HEIGHT_PERCENTILES), parallax_of(own, images[other]))
            heights = max(low, heights[0]), min(high, heights[1])
    is_tie = np.isfinite(pixels).any(axis=(1, 2))
    pixels[:, anchor] = features
    return pixels[is_tie], own.sensor.locate(features[is_tie], np.mean(heights))


def widest_parallax(images: Sequence[SceneImage]) -> float:
    return max((parallax_of(*pair) for pair in combinations(images, 2)), default=0.0)


def _widened(heights: Sequence[float] | FloatArray, parallax: float) -> tuple[float, float]:
    """Allow for the height that wrong pointing adds."""
    room = WORST_POINTING / max(parallax, MIN_PARALLAX)
    return float(heights[0] - room), float(heights[1] + room)


def heights_of_models(images: Sequence[SceneImage]) -> tuple[float, float]:
    """Return the lowest and the highest that the ground may be, if only the RPCs are known."""
    ends = np.array([image.sensor.rpc.heights for image in images])
    middle, reach = float(ends.max() + ends.min()) / 2, max(_BEYOND_MODELS * float(np.ptp(ends)) / 2, _MIN_REACH)
    return middle - reach, middle + reach


def _why_untied(heights: tuple[float, float], do_overlap: bool) -> str:
    searched = f"at any height from {heights[0]:.0f} to {heights[1]:.0f} m"
    if not do_overlap:
        return f"the images do not overlap {searched}. Give images of one place, each with its own RPCs."
    return (
        f"no ground matches between the images {searched}. They may be cloudy, or have been cropped without their "
        f"RPCs being changed. If the ground lies at other heights, give an elevation model with {option('start')}."
    )
