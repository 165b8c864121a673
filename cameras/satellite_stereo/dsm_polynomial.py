"""A polynomial that stands in for an RPC model and a map's projection, which would take longer than matching does."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray


class Polynomial(NamedTuple):
    """It takes two positions and a height to two positions. `factors` is (terms, 2)."""

    middle: FloatArray
    factors: FloatArray

    @classmethod
    def through(cls, sources: FloatArray, targets: FloatArray) -> "Polynomial":
        """Fit it to (points, 3) and (points, 2)."""
        middle = sources.mean(axis=0)
        terms = np.column_stack(np.broadcast_arrays(*_terms(*(sources - middle).T)))
        return cls(middle, np.linalg.lstsq(terms, targets)[0])

    def of_raster(self, heights: FloatArray) -> FloatArray:
        """Return (2, rows, columns), for sources that are each cell's row, column and height."""
        row, column = np.ogrid[: heights.shape[0], : heights.shape[1]]
        terms = _terms(row - self.middle[0], column - self.middle[1], heights - self.middle[2])
        return np.array(
            [sum(factor * term for factor, term in zip(each, terms, strict=True)) for each in self.factors.T]
        )

    @property
    def per_height(self) -> FloatArray:
        return self.factors[-1]


def lattice_over(shape: tuple[int, ...], low: float, high: float) -> FloatArray:
    """Return (points, 3): rows, columns and heights that span a raster, to fit one to."""
    axes = np.linspace(-1, shape[0], 4), np.linspace(-1, shape[1], 4), np.linspace(low - 1, high + 1, 3)
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)


def _terms(u: FloatArray, v: FloatArray, height: FloatArray) -> list[FloatArray]:
    return [np.ones(()), u, u * u, v, v * v, u * v, u * height, v * height, height]
