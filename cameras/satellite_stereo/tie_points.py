"""Find the same spots of ground in several images, before their pointing or the ground's height is known.

A spot of one image lies on a line in another, at a place that its height decides. Wrong pointing moves that line
sideways, and by the same amount for all spots. So a few are sought in a wide band, and the rest in a narrow one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._threads import in_parallel
from surfrec.cameras.image_filters import box_mean
from surfrec.cameras.mvs.depth_fusion import window_around
from surfrec.cameras.satellite_stereo.rpc_image import SceneImage

_RADIUS = 12  # pixels, of a spot
_CHOICE = 20  # pixels, within which a spot moves to the best corner
WORST_POINTING = 60.0  # metres
_WIDE_BAND, _NARROW_BAND = 40, 5  # half widths in pixels; the first also holds the worst pointing
_SPOTS, _BATCH, _MOST_WIDE, _ENOUGH = 160, 8, 80, 30
_FACTORS = (1, 2)  # by which spots are enlarged in turn, until enough match. Seasons change the finest detail most
_AGREEING, _AGREEMENT = 5, 1.5  # spots that must have the same offset beyond chance, within so many pixels
_LEAST_CORRELATION, _LEAST_LEAD = 0.35, 0.05  # of a match, and over the next best place
_FAINT = 20.0  # grey levels of contrast, beyond which more counts little, so that no one shadow decides
_LATTICE = 48  # places along each side of an image, among which the overlap is sought


class _Band(NamedTuple):
    """In pixels: its middle beside the line, its half width, and the distance between the samples in it."""

    sideways: float
    reach: int
    factor: int


class _Match(NamedTuple):
    pixel: FloatArray
    sideways: float  # pixels, from where the models put the line


def choose_spots(own: SceneImage, others: Sequence[SceneImage], heights: tuple[float, float]) -> FloatArray:
    """Return (spots, 2): corners that are spread over what the others may see, in an order that spreads them too."""
    shares = np.moveaxis(np.indices((_LATTICE, _LATTICE)) + 0.5, 0, -1).reshape(-1, 2) / _LATTICE
    places = _RADIUS + _CHOICE + shares * np.maximum(own.size - 2 * (_RADIUS + _CHOICE), 1)
    ends = own.sensor.locate(places[:, None], heights)
    is_shared = np.any([np.isfinite(_within(other, other.sensor.project(ends), 0)[:, 0]) for other in others], axis=0)
    chosen = np.random.default_rng(0).permutation(places[is_shared])[:_SPOTS]
    corners = np.array([_corner_near(own, place) for place in chosen]).reshape(-1, 2)
    corners = corners[np.isfinite(corners[:, 0])]
    return corners[np.sort(np.unique(corners // _RADIUS, axis=0, return_index=True)[1])]


def find_spots(
    own: SceneImage, spots: FloatArray, other: SceneImage, heights: tuple[float, float]
) -> tuple[FloatArray, FloatArray]:
    """Return where the spots are in another image, and about how high that puts them. Both are NaN if not found."""
    ends = own.sensor.locate(spots[:, None], heights)
    wide = max(_WIDE_BAND, round(WORST_POINTING / own.pixel))
    lines = other.sensor.project(ends)
    beside = other.sensor.project(own.sensor.locate(spots[:, None] + np.eye(2), heights[0]))
    warps = np.swapaxes(beside - lines[:, :1], 1, 2)  # from a step in the own image to one in the other
    shares = _within(other, lines, wide)
    spans = lines[:, 1] - lines[:, 0]
    parts = lines[:, :1] + shares[..., None] * spans[:, None]
    seen = np.flatnonzero(np.isfinite(shares[:, 0]))

    def search(indices: np.ndarray, sideways: float, band: int, factor: int) -> list[_Match | None]:
        where = _Band(sideways, band, factor)
        return in_parallel(lambda k: _search(own, spots[k], other, parts[k], warps[k], where), indices)

    def attempt(factor: int) -> FloatArray:
        found, offsets = np.full((len(lines), 2), np.nan), []
        for start in range(0, min(len(seen), _MOST_WIDE), _BATCH):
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
    is_near, by_chance = np.abs(offsets - offsets[:, None]) < _AGREEMENT, len(offsets) * _AGREEMENT / band
    if not len(offsets) or is_near.sum(axis=1).max() < _AGREEING - 0.5 + 4 * by_chance:
        return None
    return float(np.median(offsets[is_near[is_near.sum(axis=1).argmax()]]))


def _within(image: SceneImage, lines: FloatArray, margin: float) -> FloatArray:
    """Return (lines, 2): the shares of each one's length at which it enters and leaves the frame, or NaN."""
    start, step = lines[:, 0], lines[:, 1] - lines[:, 0]
    step = np.where(np.abs(step) < 1e-9, 1e-9, step)
    crossings = np.sort([(-margin - start) / step, (image.size + margin - start) / step], axis=0)
    shares = np.column_stack([crossings[0].max(axis=1).clip(min=0), crossings[1].min(axis=1).clip(max=1)])
    return np.where(shares[:, :1] < shares[:, 1:], shares, np.nan)


def _corner_near(image: SceneImage, place: FloatArray) -> FloatArray:
    """Return the pixel whose surroundings vary most in the direction where they vary least (Shi and Tomasi 1994)."""
    window = window_around(place[::-1], image.pixels.shape, _RADIUS + _CHOICE)
    if window is None or min((grey := image.grey(window)).shape) <= 2 * _RADIUS:
        return np.full(2, np.nan)
    down, across = (np.tanh(np.nan_to_num(slope) / _FAINT) for slope in np.gradient(grey))
    xx, yy, xy = (box_mean(product, _RADIUS) for product in (across * across, down * down, across * down))
    least = (xx + yy - np.hypot(xx - yy, 2 * xy)) * (box_mean(np.isnan(grey).astype(np.float32), _RADIUS) < 1e-4)
    least = least[_RADIUS:-_RADIUS, _RADIUS:-_RADIUS]
    row, column = np.unravel_index(least.argmax(), least.shape)
    corner = np.array([window[1].start + column, window[0].start + row], float) + _RADIUS
    return corner if least.max() > 0 else np.full(2, np.nan)


def _search(
    own: SceneImage, spot: FloatArray, other: SceneImage, line: FloatArray, warp: FloatArray, band: _Band
) -> _Match | None:
    """Correlate a spot with a strip along its line. Both are turned so that the line is a row, in the own pixels."""
    from skimage.feature import match_template

    along = np.linalg.solve(warp, line[1] - line[0])
    length = float(np.hypot(*along))
    x, y = along / length if length else (1.0, 0.0)
    factor, turn = band.factor, band.factor * np.array([[x, -y], [y, x]])
    template = _patch(own, spot - turn @ [_RADIUS, _RADIUS], turn, (2 * _RADIUS + 1, 2 * _RADIUS + 1), factor)

    before = np.array([_WIDE_BAND, band.reach - band.sideways]) / factor  # the pointing errs along the line too
    rows, columns = (int(size / factor) + 2 * _RADIUS + 1 for size in (2 * band.reach, length + 2 * _WIDE_BAND))
    strip = _patch(other, line[0] - warp @ turn @ (before + _RADIUS), warp @ turn, (rows, columns), factor)
    if not (strip.any() and template.any()) or (peak := _clear_peak(match_template(strip, template))) is None:
        return None
    return _Match(line[0] + warp @ turn @ (peak - before), factor * (peak[1] - before[1]))


def _patch(image: SceneImage, corner: FloatArray, steps: FloatArray, shape: tuple[int, int], factor: int) -> FloatArray:
    """Resample a parallelogram, and keep only its fine contrast, which changes least between dates. No data is 0."""
    from scipy import ndimage

    corners = corner + np.array([[0, 0], [shape[1], 0], [0, shape[0]], shape[::-1]]) @ steps.T
    if (window := window_around(corners[:, ::-1], image.pixels.shape, 4)) is None:
        return np.zeros(shape, np.float32)
    grey = image.grey(window)
    filled = np.nan_to_num(grey)
    contrast = np.tanh((box_mean(filled, factor - 1) - box_mean(filled, 3 * factor)) / _FAINT) * np.isfinite(grey)
    offset = corner[::-1] - [window[0].start, window[1].start]
    return ndimage.affine_transform(contrast, steps[::-1, ::-1], offset, shape, order=1)


def _clear_peak(correlation: FloatArray) -> FloatArray | None:
    """Return its column and row, between pixels, unless it is weak, on the border, or has a rival."""
    row, column = np.unravel_index(correlation.argmax(), correlation.shape)
    around = correlation[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].copy()
    correlation[max(row - 3, 0) : row + 4, max(column - 3, 0) : column + 4] = 0
    if around.shape != (3, 3) or around[1, 1] < max(_LEAST_CORRELATION, correlation.max() + _LEAST_LEAD):
        return None
    slope = np.array([around[1, 2] - around[1, 0], around[2, 1] - around[0, 1]]) / 2
    twist = (around[0, 0] + around[2, 2] - around[0, 2] - around[2, 0]) / 4
    bends = np.array([[np.diff(around[1], 2)[0], twist], [twist, np.diff(around[:, 1], 2)[0]]])
    if np.linalg.det(bends) <= 0 or np.abs(shift := np.linalg.solve(bends, -slope)).max() > 1:
        return None
    return np.array([column, row]) + shift
