"""Wolf's Generalized Kalman Filter on arbitrary vertices, with the true covariance.

Its cost is cubic in the number of vertices. It serves small problems, and checks every fast path.
"""

from collections.abc import Callable
from copy import copy

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from surfrec._arrays import FloatArray, as_floats
from surfrec.errors import InputError
from surfrec.priors import Prior


class DenseFilter:
    """A Gaussian over the heights at some vertices: the knowledge representation of Wolf (1999).

    The surface anywhere else follows from those heights and the prior (eq. 20).

    Parameters
    ----------
    prior : with all its parameters.
    vertices : (n, 2) x and y of the basis.
    level, level_sigma : the surface's mean before any data, and how uncertain that is.

    Attributes
    ----------
    vertices, mean, covariance : the basis, and what is known of the heights on it.

    >>> from surfrec.priors import Exponential
    >>> known = DenseFilter(Exponential(1, 5), [[0, 0]]).update([[0, 0]], [2.0], noise=1)
    >>> known.mean.round(6)
    array([1.])
    """

    def __init__(self, prior: Prior, vertices: ArrayLike, *, level: float = 0.0, level_sigma: float = 0.0) -> None:
        self.prior, self._level, self._level_sigma = prior, level, level_sigma
        self.vertices = np.array(list(dict.fromkeys(map(tuple, _points(vertices)))))
        self.mean = np.full(len(self.vertices), float(level))
        self.covariance = self._prior_between(self.vertices, self.vertices)

    def update(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike,
        *,
        matrix: ArrayLike | None = None,
        basis: ArrayLike | None = None,
    ) -> "DenseFilter":
        """Add `values = matrix @ heights(points) + noise`, and keep the result on `basis`.

        `noise` is one sigma, a sigma per value, or a covariance. By default the values are the
        heights themselves and the basis stays. The product of eq. 51 is formed on the union of
        the bases and the points, and then marginalised (eq. 52), which is exact for any two bases.
        """
        points = _points(points)
        reading = np.eye(len(points)) if matrix is None else np.atleast_2d(as_floats(matrix, "matrix"))
        return self.update_nonlinear(points, values, noise, lambda h: (reading @ h, reading), basis=basis, rounds=1)

    def update_nonlinear(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike,
        measure: Callable[[FloatArray], tuple[FloatArray, FloatArray]],
        *,
        basis: ArrayLike | None = None,
        rounds: int = 20,
    ) -> "DenseFilter":
        """Add `values = f(heights(points)) + noise`. `measure` returns f and its Jacobian.

        One round is section 12.10; each further round takes the tangent at the last one's mean.
        """
        points, values, noise = (_points(points), as_floats(values, "values").ravel(), as_floats(noise, "noise"))
        spread = noise if noise.ndim == 2 else np.diag(np.broadcast_to(noise**2, values.shape))
        updated = DenseFilter(
            self.prior, self.vertices if basis is None else basis, level=self._level, level_sigma=self._level_sigma
        )
        mean, covariance = self.joint(np.vstack([points, updated.vertices]))
        seen, kept, shift = slice(len(points)), slice(len(points), None), np.zeros(len(mean))
        for _ in range(max(rounds, 1)):
            predicted, tangent = measure(mean[seen] + shift[seen])
            cross = covariance[:, seen] @ tangent.T
            gain = linalg.solve(tangent @ cross[seen] + spread, cross.T, assume_a="sym").T
            shift, before = gain @ (values - predicted + tangent @ shift[seen]), shift
            if np.allclose(shift, before, rtol=1e-10, atol=0):
                break
        updated.mean, updated.covariance = (mean + shift)[kept], (covariance - gain @ cross.T)[kept, kept]
        return updated

    def on_basis(self, vertices: ArrayLike) -> "DenseFilter":
        """The same knowledge on other vertices, with no new data."""
        moved = copy(self)
        moved.vertices = _points(vertices)
        moved.mean, moved.covariance = self.joint(vertices)
        return moved

    def joint(self, points: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """The mean and covariance of the heights at any points (eq. 20)."""
        points, own = _points(points), self._prior_between(self.vertices, self.vertices)
        weights = linalg.solve(own, self._prior_between(self.vertices, points), assume_a="pos").T
        covariance = self._prior_between(points, points) + weights @ (self.covariance - own) @ weights.T
        return self._level + weights @ (self.mean - self._level), covariance

    def at(self, points: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """The mean and sigma at any points."""
        mean, covariance = self.joint(points)
        return mean, np.sqrt(np.diag(covariance).clip(0))

    def information(self) -> float:
        """Bits learned: the Kullback-Leibler distance from the prior on this basis (eq. 60)."""
        own, shift = self._prior_between(self.vertices, self.vertices), self.mean - self._level
        kept = linalg.eigvalsh(self.covariance, own)
        return float((np.sum(kept - 1 - np.log(kept)) + shift @ linalg.solve(own, shift)) / (2 * np.log(2)))

    def _prior_between(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return self.prior.covariance(*np.moveaxis(first[:, None] - second, -1, 0)) + self._level_sigma**2


def _points(points: ArrayLike) -> FloatArray:
    array = as_floats(points, "points")
    if array.ndim != 2 or array.shape[1] != 2 or np.isnan(array).any():
        raise InputError(f"points must be finite x and y with the shape (n, 2), not {array.shape}.")
    return array
