"""Measure and remove the vertical parallax that an imperfect calibration leaves in a rectified pair.

Patches are registered by Lucas-Kanade, and a model of the rig's rotation and lens errors (Brown 1966) is fitted to
their vertical offsets. A parallax beyond their reach is first fitted to features, by RANSAC (Fischler and Bolles 1981).

The same errors also move pixels along the rows, where that passes for depth. Different causes give similar vertical
parallax but different horizontal parallax, so the horizontal part cannot be removed reliably. It is stated as a
systematic error instead.
"""

import math
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec._jit import kernel, subroutine
from surfrec._threads import in_bands, in_parallel
from surfrec.cameras.lucas_kanade import shifts_between
from surfrec.cameras.mvs.costs import grey_of
from surfrec.cameras.mvs.rectified import Shown
from surfrec.cameras.robust import cauchy_weights, reweighted_fit
from surfrec.cameras.sift import MIN_MATCHES, find_keypoints, match_keypoints

# Set by hand.
_PATCHES = 2000  # about this many are measured
_MIN_PATCHES = 20  # with fewer, no parallax is fitted
_PATCH_RADIUS = 4  # pixels
_STEPS, _REWEIGHTINGS = 4, 3  # Lucas-Kanade steps, and rounds of the robust fit after each
_RIDGE = 0.01  # on a patch's squared gradients and its noise variance, at a contrast of 1
_HALF_WEIGHT_VARIANCE = 0.01  # square pixels: the variance of a patch's offset at which it counts half
_MIN_SCATTER = 0.05  # pixels, of the patches about the model
_PATCH_ERROR = 0.8  # a patch's sigma over a cause's prior sigma; large, since neighbouring patches' errors correlate
_NEGLIGIBLE = 0.15  # pixels RMS; resampling an image does more harm than a smaller parallax
_MAX_EXTRAPOLATION = 1.5  # times the largest parallax at any patch
_MESH = 33  # points a side at which the model is evaluated, and between which it is interpolated

# The fit to features, set by hand.
_RIG_CAUSES = 5  # the first of the `_causes`: the rig's rotation and focal length. Features are too few for the lens
_TRIALS = 500  # of RANSAC; if half of the matches are right, all trials fail once in ten million times
_MIN_AGREEING = 0.5  # the fraction of the matches that must fit
_MAX_STRETCH = 0.2  # pixels of parallax per pixel, as from a roll of 11°; images that differ more are no stereo pair
_FEATURE_RIDGE = 1e-4  # in features' weights: it only settles the causes that a cluster of features cannot tell apart

_ALONG_ROWS = 0.6  # the horizontal error over the vertical one. Three misaligned rigs had 0.1 to 0.9


class VerticalParallax(NamedTuple):
    """The vertical parallax: a coefficient for each of the `_causes`, and its largest and its RMS size in pixels."""

    weights: FloatArray
    largest: float
    typical: float

    def modes_along_rows(self, x: FloatArray, y: FloatArray) -> dict[str, FloatArray]:
        """Return one sigma of each disparity error that the parallax implies.

        `x` and `y` span the image from −1 to 1.
        """
        if self.typical < _NEGLIGIBLE:
            return {}
        size = _ALONG_ROWS * self.typical
        return {"rig_offset": np.full(x.shape, size / 3**0.5), "rig_tilt_across": size * x, "rig_tilt_down": size * y}

    def removed_from(self, right: FloatArray) -> FloatArray:
        """Return the right image, resampled so that its rows correspond to the left one's."""
        if self.typical < _NEGLIGIBLE:
            return right
        return _shift_rows(right, self._offsets(right.shape[:2]))

    def shown_once_removed(self, shown: Shown, shape: tuple[int, ...]) -> Shown:
        """Return which pixels hold data, when the right image's rows have moved and some come from beyond its edge."""
        left, right = shown or (np.ones(shape, bool), np.ones(shape, bool))
        source = np.rint(np.arange(shape[0])[:, None] + self._offsets(shape)).astype(int)
        inside = source.clip(0, shape[0] - 1)
        return left, np.take_along_axis(right, inside, 0) & (source == inside)

    def _offsets(self, shape: tuple[int, ...]) -> FloatArray:
        limit = _MAX_EXTRAPOLATION * self.largest
        across = np.tensordot(self.weights, _causes(shape, *_mesh(shape))[:, 1], 1)
        return _spread_over(shape, across.clip(-limit, limit))


def parallax_of_features(left: FloatArray, right: FloatArray) -> VerticalParallax | None:
    """Fit the rig's part of the model to features, however far off their rows are. Return None if too few agree."""
    keypoints = in_parallel(find_keypoints, (left, right))
    if not (matches := match_keypoints(*keypoints)):
        return None
    (_, row), (right_column, right_row) = (each.T for each in matches)
    terms, offsets = _causes(left.shape[:2], row, right_column)[:, 1], right_row - row
    rig, tolerance = terms[:_RIG_CAUSES], keypoints[0].factor

    def fit(chosen: np.ndarray) -> FloatArray:
        normal = rig[:, chosen] @ rig[:, chosen].T + _FEATURE_RIDGE * np.eye(_RIG_CAUSES)
        return np.linalg.solve(normal, rig[:, chosen] @ offsets[chosen])

    samples = np.random.default_rng(0).integers(len(offsets), size=(_TRIALS, _RIG_CAUSES))
    agreeing = max((np.abs(offsets - fit(sample) @ rig) < tolerance for sample in samples), key=np.count_nonzero)
    if agreeing.sum() < max(MIN_MATCHES, _MIN_AGREEING * len(offsets)):
        return None
    coefficients = fit(agreeing)
    if np.abs(coefficients[1:]).max() > _MAX_STRETCH * math.hypot(*left.shape[:2]) / 2:
        return None
    return _parallax_at(terms[:, agreeing], np.pad(coefficients, (0, len(terms) - _RIG_CAUSES)))


def measure_vertical_parallax(
    left: FloatArray, right: FloatArray, coarse: FloatArray, factor: int, rough: VerticalParallax | None = None
) -> VerticalParallax:
    """Fit the model to patches, near a `rough` parallax or else near none.

    `coarse` is the disparity map at a resolution that is lower by the `factor`.
    """
    row, column = np.nonzero(np.isfinite(coarse))
    pick = slice(None, None, max(len(row) // _PATCHES, 1))
    disparity = coarse[row, column][pick]
    row, column = (factor * place[pick] + factor // 2 for place in (row, column))
    right_column = column - disparity.astype(float)
    terms = _causes(left.shape[:2], row, right_column)[:, 1]
    rough = rough or VerticalParallax(np.zeros(len(terms)), 0.0, 0.0)
    if len(row) < _MIN_PATCHES:
        return rough
    coefficients = expected = rough.weights
    left_grey, right_grey = in_parallel(grey_of, (left, right))
    in_left = _patches(left_grey, row, column)
    for _ in range(_STEPS):
        predicted = coefficients @ terms
        in_right = _patches(right_grey, row + predicted, right_column)
        step = shifts_between(in_left, in_right, _RIDGE)
        along, across = step.shifts.clip(-1, 1).T
        right_column = right_column + along
        noise_variance = np.mean((in_left - in_right)[:, 1:-1, 1:-1] ** 2, axis=(1, 2)) + _RIDGE
        variance = np.linalg.inv(step.structure)[:, 1, 1] * noise_variance
        certainty = 1 / (1 + variance / _HALF_WEIGHT_VARIANCE)
        unexpected = predicted + across - expected @ terms
        coefficients = expected + _fit_model(terms, unexpected, certainty, coefficients - expected)
    return _parallax_at(terms, coefficients)


def _parallax_at(terms: FloatArray, coefficients: FloatArray) -> VerticalParallax:
    fitted = coefficients @ terms
    return VerticalParallax(coefficients, float(np.abs(fitted).max()), float(np.sqrt(np.mean(fitted**2))))


def _fit_model(terms: FloatArray, offsets: FloatArray, certainty: FloatArray, start: FloatArray) -> FloatArray:
    """Return the coefficients that fit the patches' vertical offsets robustly, under a standard normal prior."""

    def solve(weights: FloatArray) -> FloatArray:
        return np.linalg.solve(terms * weights @ terms.T + np.eye(len(terms)), terms @ (weights * offsets))

    def reweigh(coefficients: FloatArray) -> FloatArray:
        residuals = offsets - coefficients @ terms
        return certainty * cauchy_weights(residuals, max(robust_sigma(residuals), _MIN_SCATTER)) / _PATCH_ERROR**2

    return reweighted_fit(solve, reweigh, reweigh(start), _REWEIGHTINGS)[0]


def _causes(shape: tuple[int, ...], row: np.ndarray, column: np.ndarray) -> FloatArray:
    """Return (causes, 2, ...): how each moves these pixels along and across the rows (Brown 1966)."""
    radius = math.hypot(*shape) / 2
    x, y = (column - shape[1] / 2) / radius, (row - shape[0] / 2) / radius
    square = x * x + y * y
    causes = [(0 * x, 0 * x + 1), (-y, x), (x * y, y * y), (x * x, x * y)]  # a shift, a roll, a pitch and a yaw
    causes += [(x * square**power, y * square**power) for power in range(4)]  # the focal length, and radial distortion
    for power in (1, 2):  # that distortion about another centre
        rest = square ** (power - 1)
        causes.append((rest * (square + 2 * power * x * x), rest * 2 * power * x * y))
        causes.append((rest * 2 * power * x * y, rest * (square + 2 * power * y * y)))
    return np.array(causes)


def _mesh(shape: tuple[int, ...]) -> list[FloatArray]:
    return list(np.meshgrid(*(np.linspace(0, size - 1, _MESH) for size in shape), indexing="ij"))


def _spread_over(shape: tuple[int, ...], values: FloatArray) -> FloatArray:
    """Interpolate from the `_mesh` to every pixel."""
    down, across = (
        (
            1 - np.abs(np.linspace(0, _MESH - 1, size, dtype=np.float32)[:, None] - np.arange(_MESH, dtype=np.float32))
        ).clip(0)
        for size in shape
    )
    return down @ values.astype(np.float32) @ across.T


def _patches(image: FloatArray, rows: np.ndarray, columns: np.ndarray) -> FloatArray:
    """Return (places, side, side): the patches around these places, each with a mean of 0 and a contrast near 1."""
    patches = np.empty((len(rows), 2 * _PATCH_RADIUS + 1, 2 * _PATCH_RADIUS + 1))
    in_bands(_cut_patches, len(rows), image, rows.astype(float), columns.astype(float), patches)
    return patches


@kernel
def _cut_patches(
    start: int, stop: int, image: FloatArray, rows: FloatArray, columns: FloatArray, patches: FloatArray
) -> None:
    for k in range(start, stop):
        _cut_patch(image, rows[k], columns[k], patches[k])


@subroutine
def _cut_patch(image: FloatArray, row: float, column: float, patch: FloatArray) -> None:
    """Interpolate the pixels around a place, and normalize their brightness and contrast."""
    total, squares = 0.0, 0.0
    for a in range(len(patch)):
        for b in range(len(patch)):
            y = min(max(row + a - _PATCH_RADIUS, 0.0), image.shape[0] - 1.001)
            x = min(max(column + b - _PATCH_RADIUS, 0.0), image.shape[1] - 1.001)
            i, j = int(y), int(x)
            upper = image[i, j] + (x - j) * (image[i, j + 1] - image[i, j])
            lower = image[i + 1, j] + (x - j) * (image[i + 1, j + 1] - image[i + 1, j])
            patch[a, b] = upper + (y - i) * (lower - upper)
            total, squares = total + patch[a, b], squares + patch[a, b] ** 2
    mean = total / patch.size
    spread = math.sqrt(max(squares / patch.size - mean**2, 0.0)) + 1
    for a in range(len(patch)):
        for b in range(len(patch)):
            patch[a, b] = (patch[a, b] - mean) / spread


def _shift_rows(image: FloatArray, offsets: FloatArray) -> FloatArray:
    shifted = np.empty_like(image)
    in_bands(_resample_rows, len(image), image, offsets, shifted)
    return shifted


@kernel
def _resample_rows(start: int, stop: int, image: FloatArray, offsets: FloatArray, shifted: FloatArray) -> None:
    """Shift pixels vertically by Catmull-Rom interpolation, since a linear one would blur one image of the pair."""
    last = image.shape[0] - 1
    for i in range(start, stop):
        for j in range(image.shape[1]):
            whole = math.floor(offsets[i, j])
            t, k = offsets[i, j] - whole, i + whole
            for c in range(3):
                p, q = image[min(max(k - 1, 0), last), j, c], image[min(max(k, 0), last), j, c]
                r, s = image[min(max(k + 1, 0), last), j, c], image[min(max(k + 2, 0), last), j, c]
                shifted[i, j, c] = q + t / 2 * (r - p + t * (2 * p - 5 * q + 4 * r - s + t * (3 * (q - r) + s - p)))
