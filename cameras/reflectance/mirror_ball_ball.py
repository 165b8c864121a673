"""Find a shiny ball that lies beside the subject, as in reflectance transformation imaging."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray

_SMALLEST, _LARGEST = 7.0, 0.25  # radii: in cells, and as a share of the view's shorter side
_CANDIDATES = 150  # small arcs on a textured subject outvote a ball
_SPOT = 2.5  # a highlight over the ball's bright values


class Ball(NamedTuple):
    """In pixels, with the first one's centre at 0."""

    column: float
    row: float
    radius: float

    def covers(self, shape: tuple[int, ...], margin: float = 1.0) -> BoolArray:
        row, column = np.ogrid[: shape[0], : shape[1]]
        return (row - self.row) ** 2 + (column - self.column) ** 2 <= (margin * self.radius) ** 2

    def enlarged(self, factor: int) -> "Ball":
        return Ball(factor * (self.column + 0.5) - 0.5, factor * (self.row + 0.5) - 0.5, factor * self.radius)


def balls_in(frames: FloatArray) -> Iterator[Ball]:
    """Give the discs that show a small highlight in nearly every frame. `frames` is (rows, columns, lamps)."""
    from skimage.feature import canny
    from skimage.transform import hough_circle, hough_circle_peaks

    frames = np.nan_to_num(frames, nan=np.nanmax(frames))
    usual = np.median(frames, axis=2)  # without highlights and shadows
    usual = np.sqrt(usual / (np.percentile(usual, 99) + 1e-30))
    largest = _LARGEST * min(usual.shape)
    if largest < _SMALLEST:
        return
    radii = np.unique(np.geomspace(_SMALLEST, largest, 60).round().astype(int))
    edges = canny(usual, 1.5, 0.1, 0.2)
    peaks = hough_circle_peaks(hough_circle(edges, radii), radii, 5, 5, 0.25, 3, _CANDIDATES)
    for column, row, radius in zip(*peaks[1:], strict=True):
        ball = _on_edges(Ball(column, row, radius), usual)
        is_within = (
            min(ball.row, ball.column, usual.shape[0] - ball.row, usual.shape[1] - ball.column) > ball.radius + 1
        )
        if is_within and ball.radius > _SMALLEST - 1:
            on_ball = frames[ball.covers(usual.shape, 0.9)]
            if np.mean(on_ball.max(axis=0) > _SPOT * np.percentile(on_ball, 80, axis=0)) > 0.9:
                yield ball


def _on_edges(ball: Ball, image: FloatArray) -> Ball:
    """Move a circle to where the image changes most along each of its radii, to a fraction of a cell."""
    from scipy.ndimage import gaussian_filter1d, map_coordinates
    from scipy.optimize import least_squares

    turns = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    ways, radii = np.array([np.cos(turns), np.sin(turns)]), ball.radius + np.arange(-3, 3, 0.1)
    columns, rows = ways[..., None] * radii + np.reshape(ball[:2], (2, 1, 1))
    profiles = map_coordinates(image**2, [rows, columns], order=1, mode="nearest")
    found = radii[np.abs(gaussian_filter1d(profiles, 5, order=1, mode="nearest")).argmax(axis=1)]
    right, down, radius = least_squares(
        lambda c: c[:2] @ ways + c[2] - found, [0, 0, ball.radius], loss="cauchy", f_scale=0.3
    ).x
    return Ball(ball.column + right, ball.row + down, radius)
