"""Wolf's Generalized Kalman Filter on arbitrary vertices, with the true covariance.

Its cost is cubic in the number of vertices. It serves small problems, and checks every fast path.
"""

from collections.abc import Callable
from copy import copy

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from surfrec._arrays import FloatArray, as_floats
from surfrec._lazy import cached_property
from surfrec.engine.posterior.contract import Posterior
from surfrec.exceptions import InputError
from surfrec.grid import Grid
from surfrec.observation_rows import Places
from surfrec.priors import Prior


class DenseFilter:
    """A Gaussian over the heights at some vertices: the knowledge representation of Wolf (1999).

    The surface anywhere else follows from those heights and the prior (eq. 20).

    Parameters
    ----------
    prior : Prior
        With all its parameters.
    vertices : array_like, (n, 2)
        x and y of the basis.
    level, level_sigma : float
        The surface's mean before any data, and how uncertain that is.

    Attributes
    ----------
    vertices, mean, covariance : ndarray
        The basis, and what is known of the heights on it.

    Examples
    --------
    >>> from surfrec.priors import Exponential
    >>> DenseFilter(Exponential(sigma=2, length=5), [[0, 0]]).covariance
    array([[4.]])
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
        """Add the measurements `values = matrix @ heights(points) + noise`.

        The product of eq. 51 is formed on the union of the bases and the points, and then marginalised
        (eq. 52), which is exact for any two bases.

        Parameters
        ----------
        points : array_like, (n, 2)
            x and y of the heights that are read.
        values : array_like
            The measurements.
        noise : array_like
            One sigma, a sigma for each value, or their covariance.
        matrix : array_like, (values, n), optional
            By default the values are the heights themselves.
        basis : array_like, (m, 2), optional
            The vertices on which the result is kept. By default they stay.

        Returns
        -------
        DenseFilter
            A new filter. This one does not change.

        Examples
        --------
        >>> from surfrec.priors import Exponential
        >>> DenseFilter(Exponential(1, 5), [[0, 0]]).update([[0, 0]], [2.0], noise=1).mean.round(6)
        array([1.])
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
        """Add the measurements `values = f(heights(points)) + noise`.

        Parameters
        ----------
        points, values, noise, basis
            As for `update`.
        measure : callable
            Takes the heights at the points, and returns f and its Jacobian.
        rounds : int
            One round is section 12.10. Each further one takes the tangent at the last one's mean.

        Returns
        -------
        DenseFilter
            A new filter, centred on the most likely heights.

        Examples
        --------
        >>> from surfrec.priors import Exponential
        >>> known = DenseFilter(Exponential(1, 5), [[0, 0]], level=1)
        >>> square = lambda h: (h**2, np.diag(2 * h))
        >>> known.update_nonlinear([[0, 0]], [4.0], 0.001, square).mean.round(3)
        array([2.])
        """
        points = _points(points)
        values = as_floats(values, "values").ravel()
        noise = as_floats(noise, "noise")
        noise_covariance = noise if noise.ndim == 2 else np.diag(np.broadcast_to(noise**2, values.shape))
        vertices = self.vertices if basis is None else basis
        updated = DenseFilter(self.prior, vertices, level=self._level, level_sigma=self._level_sigma)
        mean, covariance = self.joint(np.vstack([points, updated.vertices]))
        seen, kept = slice(len(points)), slice(len(points), None)
        change = np.zeros(len(mean))
        for _ in range(max(rounds, 1)):
            predicted, tangent = measure(mean[seen] + change[seen])
            cross = covariance[:, seen] @ tangent.T
            gain = linalg.solve(tangent @ cross[seen] + noise_covariance, cross.T, assume_a="sym").T
            last_change = change
            change = gain @ (values - predicted + tangent @ change[seen])
            if np.allclose(change, last_change, rtol=1e-10, atol=0):
                break
        updated.mean = (mean + change)[kept]
        updated.covariance = (covariance - gain @ cross.T)[kept, kept]
        return updated

    def on_basis(self, vertices: ArrayLike) -> "DenseFilter":
        """Move the same knowledge to other vertices, with no new data.

        Parameters
        ----------
        vertices : array_like, (n, 2)
            x and y of the new basis.

        Returns
        -------
        DenseFilter
            A new filter.

        Examples
        --------
        >>> from surfrec.priors import Exponential
        >>> DenseFilter(Exponential(1, 5), [[0, 0]]).on_basis([[0, 0], [1, 0]]).covariance.shape
        (2, 2)
        """
        moved = copy(self)
        moved.vertices = _points(vertices)
        moved.mean, moved.covariance = self.joint(vertices)
        return moved

    def joint(self, points: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Give the joint distribution of the heights at any points (eq. 20).

        Parameters
        ----------
        points : array_like, (n, 2)
            x and y.

        Returns
        -------
        mean : ndarray, (n,)
        covariance : ndarray, (n, n)

        Examples
        --------
        >>> from surfrec.priors import Exponential
        >>> DenseFilter(Exponential(1, 5), [[0, 0]]).joint([[0, 0], [5, 0]])[1].round(2)
        array([[1.  , 0.37],
               [0.37, 1.  ]])
        """
        points = _points(points)
        on_basis = self._prior_between(self.vertices, self.vertices)
        weights = linalg.solve(on_basis, self._prior_between(self.vertices, points), assume_a="pos").T
        covariance = self._prior_between(points, points) + weights @ (self.covariance - on_basis) @ weights.T
        return self._level + weights @ (self.mean - self._level), covariance

    def at(self, points: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Read the surface at any points.

        Parameters
        ----------
        points : array_like, (n, 2)
            x and y.

        Returns
        -------
        mean, sigma : ndarray, (n,)

        Examples
        --------
        >>> from surfrec.priors import Exponential
        >>> DenseFilter(Exponential(2, 5), [[0, 0]], level=7).at([[3, 4]])
        (array([7.]), array([2.]))
        """
        mean, covariance = self.joint(points)
        return mean, np.sqrt(np.diag(covariance).clip(0))

    def information(self) -> float:
        """Measure what was learned: the Kullback-Leibler distance from the prior on this basis (eq. 60).

        Returns
        -------
        float
            Bits.

        Examples
        --------
        >>> from surfrec.priors import Exponential
        >>> known = DenseFilter(Exponential(1, 5), [[0, 0]]).update([[0, 0]], [0.0], noise=1)
        >>> round(known.information(), 3)
        0.139
        """
        prior = self._prior_between(self.vertices, self.vertices)
        change = self.mean - self._level
        variance_ratios = linalg.eigvalsh(self.covariance, prior)
        from_variance = np.sum(variance_ratios - 1 - np.log(variance_ratios))
        return float((from_variance + change @ linalg.solve(prior, change)) / (2 * np.log(2)))

    def _prior_between(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return self.prior.covariance(*np.moveaxis(first[:, None] - second, -1, 0)) + self._level_sigma**2


class DensePosterior(Posterior):
    """A dense filter as the posterior of a grid's cells, which is what every other posterior is held to."""

    def __init__(self, grid: Grid, known: DenseFilter) -> None:
        self._grid, self._known = grid, known
        self._mean, self._covariance = known.joint(np.dstack(grid.centres()).reshape(-1, 2))

    @property
    def mean(self) -> FloatArray:
        return self._mean.reshape(self._grid.shape)

    @property
    def variance(self) -> FloatArray:
        return np.diag(self._covariance).reshape(self._grid.shape)

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        return (self._covariance @ weights.ravel()).reshape(weights.shape)

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        return (self._root @ rng.standard_normal(self._grid.size)).reshape(self._grid.shape)

    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        row, column = np.divmod(points.rows.indices, self._grid.shape[1]) + shifts.T
        mean, sigma = self._known.at(np.column_stack(self._grid.coordinates(row, column)))
        return mean, sigma**2

    @cached_property
    def _root(self) -> FloatArray:
        variances, directions = linalg.eigh(self._covariance)
        return directions * np.sqrt(variances.clip(0))


def _points(points: ArrayLike) -> FloatArray:
    array = as_floats(points, "points")
    if array.ndim != 2 or array.shape[1] != 2 or np.isnan(array).any():
        raise InputError(f"points must be finite x and y with the shape (n, 2), not {array.shape}.")
    return array
