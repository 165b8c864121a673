"""The heights that some images see of a block of ground.

Over a block the models are linear, so the matcher of photographs serves, with height in place of inverse depth.
"""

from collections.abc import Sequence

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.cameras.mvs.depth_estimation import Depths, Matching, Tuning, find_depths
from surfrec.cameras.mvs.sgm import Smoothing
from surfrec.cameras.satellite_stereo.dsm_polynomial import Polynomial, lattice_over
from surfrec.cameras.satellite_stereo.rpc_image import SceneImage
from surfrec.cameras.satellite_stereo.search_volume import Span
from surfrec.cameras.satellite_stereo.tie_points_linking import LEAST_PARALLAX, parallax_of
from surfrec.grid import Grid

_MARGIN = 12  # pixels as matched, around what a block needs
_SMALLEST = 24  # pixels a side, of a window that is worth matching
_GOOD_PARALLAX, _WIDE_PARALLAX = 0.15, 0.7  # less gives poor heights, and more makes the views unlike
_MOST_OTHERS = 8

# Images of several dates are less alike than one flight's, and a town's walls are no slants. From benchmarks/towns.py.
_TUNING = Tuning(Smoothing(reach=3, edge=18, step=26, jump=240, jump_edge=5), least_likeness=0.15, slant_radius=12)


class Crop:
    """A window of an image, shrunk by a factor."""

    def __init__(self, image: SceneImage, window: tuple[slice, slice], factor: int, span: Span) -> None:
        self.image, self.factor, self.span, self._window = image, factor, span, window
        self._corner = np.array([window[1].start, window[0].start]) + (factor - 1) / 2

    @classmethod
    def showing(cls, image: SceneImage, points: FloatArray, pixel: float, span: Span) -> "Crop | None":
        """Return the part that shows some points, in pixels of about this size or of its own."""
        factor = max(int(pixel / image.pixel + 0.3), 1)
        window = image.window_on(points, _MARGIN * factor)
        if window is None or min(each.stop - each.start for each in window) < _SMALLEST * factor:
            return None
        return crop if np.isfinite((crop := cls(image, window, factor, span)).grey).any() else None

    @cached_property
    def grey(self) -> FloatArray:
        return self.image.grey(self._window, self.factor)

    @property
    def pixel(self) -> float:
        return self.factor * self.image.pixel

    def onto(self, grid: Grid) -> Polynomial:
        """Return what takes its row, column and height to a grid's row and column."""
        places, points = self._lattice
        return Polynomial.through(places, self.image.sensor.site.on_grid(grid, points))

    def pixels_of(self, points: FloatArray) -> FloatArray:
        return (self.image.sensor.project(points) - self._corner) / self.factor

    def transfer_to(self, other: "Crop") -> FloatArray:
        """Return the 3×4 matrix from column, row, 1 and height above the floor to another's pixel."""
        places, points = self._lattice
        row, column, height = places.T
        terms = np.column_stack([column, row, np.ones(len(row)), height - self.span.floor])
        return np.vstack([np.linalg.lstsq(terms, other.pixels_of(points))[0].T, [0, 0, 1, 0]])

    @cached_property
    def _lattice(self) -> tuple[FloatArray, FloatArray]:
        """Some rows, columns and heights that span it, and the points that they are."""
        places = lattice_over(self.grey.shape, *self.span)
        return places, self.image.sensor.locate(self._corner + self.factor * places[:, 1::-1], places[:, 2])


def merit_of(first: SceneImage, second: SceneImage) -> float:
    """Return from 0 to 1 how well two images go together, by the angle between them."""
    parallax = parallax_of(first, second)
    return min(parallax / _GOOD_PARALLAX, 1, _WIDE_PARALLAX / parallax) ** 2 if parallax >= LEAST_PARALLAX else 0.0


def find_heights(own: Crop, crops: Sequence[Crop]) -> Depths:
    """Match one crop with the best of the others. Its `inverse` is the height above the floor."""
    merits = {other: merit for other in crops if (merit := merit_of(own.image, other.image))}
    others = sorted(merits, key=lambda other: -merits[other])[:_MOST_OTHERS]
    low, high = np.subtract(own.span, own.span.floor)
    return find_depths(
        Matching(
            grey=own.grey,
            colours=np.repeat(np.nan_to_num(own.grey)[..., None], 3, axis=2),
            others=[other.grey for other in others],
            transfers=[own.transfer_to(other) for other in others],
            merits=[merits[other] for other in others],
            plane=np.zeros(3),
            low=low,
            high=high,
            typical=(low + high) / 2,
            tuning=_TUNING,
        )
    )
