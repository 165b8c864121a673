"""Aalto's reduced-order Kalman filter: a coarse state that accounts for the discretization error."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from surfrec._arrays import FloatArray, as_floats, set_fields
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.exceptions import InputError, warn
from surfrec.lines._toeplitz import best_gain, carry_spread, spread_after

_NEGLIGIBLE = 1e-11  # of the largest variance, in a pseudo-inverse
_WIDEST_RANGE = 1e9  # the state's variance over its error's; beyond it the pseudo-inverse drops real directions
_CONVERGED = 1e-3  # the change of the error's covariance over the second half of the steps so far
_MAX_STEPS, _MAX_NUMBERS = 100_000, 5 * 10**7  # that are kept while the gains converge


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """The system `x ← transition @ x + forcing` and `y = output @ x + noise`.

    Parameters
    ----------
    transition : array_like, (n, n)
        How the state moves in one step.
    output : array_like, (m, n)
        What is measured of it.
    forcing, noise : array_like, (n, n) and (m, m)
        The covariances of what drives the state, and of the measurements' error.

    Examples
    --------
    >>> LinearSystem(transition=0.9, output=1, forcing=0.1, noise=1).transition
    array([[0.9]])
    """

    transition: FloatArray
    output: FloatArray
    forcing: FloatArray
    noise: FloatArray

    def __post_init__(self) -> None:
        names = [item.name for item in fields(self)]
        set_fields(self, **{name: np.atleast_2d(as_floats(getattr(self, name), name)) for name in names})
        count, size = self.output.shape
        if not self.transition.shape == self.forcing.shape == (size, size) or self.noise.shape != (count, count):
            raise InputError(
                f"an output of {count} × {size} needs a transition and forcing of {size} × {size}, and a noise of "
                f"{count} × {count}."
            )

    def steady_covariance(self) -> FloatArray:
        """Find how well the full Kalman filter does in its steady state.

        Returns
        -------
        ndarray, (n, n)
            The covariance of its error after a measurement.

        Examples
        --------
        >>> LinearSystem(1, 1, 1, 1).steady_covariance().round(3)
        array([[0.618]])
        """
        predicted = _steady_prediction(self)
        return spread_after(_gain(self, predicted), predicted, self.output, self.noise)


class _Online(NamedTuple):
    """All that one step needs: `estimate ← keep @ estimate + gain @ measurement`, and Aalto's Q as `lift`."""

    keep: FloatArray
    gain: FloatArray
    lift: FloatArray


class ReducedOrderFilter:
    """Algorithm 2.3 of Aalto. Gains are computed here, once; a step then costs only the coarse size squared.

    Parameters
    ----------
    system : LinearSystem
        On the fine grid. It must be stable, unless the basis is complete.
    basis : array_like, (fine, coarse)
        Its columns span the states that are kept, as from `pyramid_basis`.
    steps : int, optional
        How many steps of gains to compute. Later steps keep the last. By default it is as many as they need
        to converge.
    initial : array_like, optional
        The covariance of the first state, whose mean is zero. By default that state is known.
    metric : array_like, optional
        The Gram matrix of the inner product in which the projection is orthogonal. By default the identity.
    stationary : bool
        Use the steady approximation of section 6.1 instead, which needs no steps.

    Attributes
    ----------
    covariance : ndarray
        That of the lifted estimate's error, at the last step that was computed.

    Examples
    --------
    >>> system = LinearSystem(0.5 * np.eye(2), [[1, 0]], np.eye(2), 1)
    >>> ReducedOrderFilter(system, basis=[[1], [0]]).covariance.diagonal().round(2)
    array([0.53, 1.33])
    """

    def __init__(
        self,
        system: LinearSystem,
        basis: ArrayLike,
        *,
        steps: int | None = None,
        initial: ArrayLike | None = None,
        metric: ArrayLike | None = None,
        stationary: bool = False,
    ) -> None:
        size, basis = len(system.transition), as_floats(basis, "the basis")
        if basis.ndim != 2 or len(basis) != size or (steps is not None and steps < 1):
            raise InputError(f"the basis needs {size} rows, one for each fine state, and there must be a step.")
        # In these coordinates the inner product is the plain one, and adjoints are transposes.
        root = np.eye(size) if metric is None else linalg.cholesky(as_floats(metric, "the metric"))
        self._root, self._back = root, linalg.inv(root)
        transition = root @ system.transition @ self._back
        forcing = carry_spread(root, system.forcing)
        self._system = LinearSystem(transition, system.output @ self._back, forcing, system.noise)
        self._projection = linalg.orth(root @ basis).T
        self._is_complete = len(self._projection) == size

        if stationary:
            self._online, error = self._stationary()
        else:
            start = np.zeros((size, size)) if initial is None else as_floats(initial, "the covariance")
            self._online, error = self._offline(carry_spread(root, start), steps)
        self.covariance = carry_spread(self._back, error)
        self._estimate, self._done = np.zeros(len(self._projection)), 0

    def step(self, measurement: ArrayLike) -> FloatArray:
        """Take the next measurement.

        Parameters
        ----------
        measurement : array_like
            One value for each output.

        Returns
        -------
        ndarray
            The coarse estimate, in an orthonormal form of the basis.

        Examples
        --------
        >>> ReducedOrderFilter(LinearSystem(0.5, 1, 1, 1), [[1]]).step(4.0)
        array([2.])
        """
        online = self._online[min(self._done, len(self._online) - 1)]
        self._estimate = online.keep @ self._estimate + online.gain @ np.atleast_1d(measurement)
        self._done += 1
        return self._estimate

    def lifted(self) -> FloatArray:
        """Infer the fine state from the coarse estimate, by the operator Q.

        Returns
        -------
        ndarray
            One value for each fine state.

        Examples
        --------
        >>> reduced = ReducedOrderFilter(LinearSystem(0.5 * np.eye(2), [[1, 0]], np.ones((2, 2)), 1), [[1], [0]])
        >>> coarse = reduced.step(4.0)
        >>> reduced.lifted().round(6)
        array([2., 2.])
        """
        last = int(np.clip(self._done, 1, len(self._online))) - 1
        return self._back @ (self._online[last].lift @ self._estimate)

    @property
    def spectral_radius(self) -> float:
        """That of the steady-state filter. Below 1 it is stable."""
        return _spectral_radius(self._online[-1].keep)

    def error_bound(self, smooth_metric: ArrayLike | None = None) -> float:
        """Bound the expected squared distance from the full filter's estimate, by Theorem 4.2.

        Parameters
        ----------
        smooth_metric : array_like, optional
            The Gram matrix of the smoother space that the state lies in.

        Returns
        -------
        float
            The bound. It is infinite where the theorem does not hold.

        Examples
        --------
        >>> round(ReducedOrderFilter(LinearSystem(0.5, 1, 1, 1), [[1]]).error_bound(), 9)
        0.0
        """
        system, down = self._system, self._projection
        a, c, identity = system.transition, system.output, np.eye(len(system.transition))
        own_gain = _gain(system, carry_spread(a @ self._root, self.covariance) + system.forcing)
        loop = a - own_gain @ c @ a
        if max(_spectral_radius(a), _spectral_radius(loop)) >= 1:
            return np.inf
        smooth = identity
        if smooth_metric is not None:
            smooth = carry_spread(self._back.T, as_floats(smooth_metric, "the metric"))
        projection_loss = linalg.eigvalsh(identity - down.T @ down, smooth)[-1]  # ‖I − Πs‖²
        lost = projection_loss * np.sum(smooth * linalg.solve_discrete_lyapunov(a, system.forcing))
        growth = linalg.eigvalsh(linalg.solve_discrete_lyapunov(loop.T, identity))[-1]  # L̃ of Lemma A.1

        predicted = _steady_prediction(system)
        correction = _gain(system, predicted) @ c
        surprise = np.trace(linalg.inv(carry_spread(c, predicted) + system.noise))
        linear = 1 + growth * _squared_norm(a - correction @ a)
        quadratic = growth * _squared_norm(correction) * _squared_norm(a) ** 2 * _squared_norm(c) * surprise
        return float(linear * lost + quadratic * lost**2)

    def _offline(self, error: FloatArray, steps: int | None) -> tuple[list[_Online], FloatArray]:
        """Return the gains of `steps` steps, or until they converge, and the error's covariance after them."""
        most = steps or int(np.clip(_MAX_NUMBERS // (2 * self._projection.size), 200, _MAX_STEPS))
        online, halfway = [], error
        for count, (step, error) in zip(range(1, most + 1), self._recursion(halfway), strict=False):
            online.append(step)
            if steps is None and count.bit_count() == 1:
                if count >= 16 and linalg.norm(error - halfway) <= _CONVERGED * linalg.norm(error):
                    return online, error
                halfway = error
        if steps is None:
            warn(f"the reduced-order filter has not converged after {most} steps. Later steps keep the last gain.")
        return online, error

    def _recursion(self, error: FloatArray) -> Iterator[tuple[_Online, FloatArray]]:
        """Carry the error's covariance itself. As the state's minus the estimate's, it would lose its digits."""
        system, down = self._system, self._projection
        lift, coarse_covariance = down.T, np.zeros((len(down), len(down)))
        while True:
            predicted = carry_spread(system.transition, error) + system.forcing
            gain = _gain(system, predicted)
            error = spread_after(gain, predicted, system.output, system.noise)
            carried = system.transition @ lift
            if not self._is_complete:
                innovation = carry_spread(system.output, predicted) + system.noise
                estimate_covariance = carry_spread(carried, coarse_covariance) + carry_spread(gain, innovation)
                coarse_covariance = carry_spread(down, estimate_covariance)
                lift = self._lift(estimate_covariance @ down.T)
                error = error + carry_spread(np.eye(len(error)) - lift @ down, estimate_covariance)
                if np.trace(estimate_covariance) > _WIDEST_RANGE * np.trace(error) > 0 and self._grows():
                    raise _unstable()
            yield _Online(down @ (carried - gain @ (system.output @ carried)), down @ gain, lift), error

    def _stationary(self) -> tuple[list[_Online], FloatArray]:
        system, down = self._system, self._projection
        a, c, forcing = system.transition, system.output, system.forcing
        if self._is_complete:
            gain = _gain(system, _steady_prediction(system))
            return [_Online(carry_spread(down, a - gain @ c @ a), down @ gain, down.T)], system.steady_covariance()
        if _spectral_radius(a) >= 1:
            raise _unstable()
        state = linalg.solve_discrete_lyapunov(a, forcing)
        lift = self._lift(state @ down.T)
        left_out = state - lift @ down @ state
        added = carry_spread(down, forcing + carry_spread(a, left_out))
        coarse = LinearSystem(down @ a @ lift, c @ lift, (added + added.T) / 2, system.noise)
        gain = _gain(coarse, _steady_prediction(coarse))
        keep = coarse.transition - gain @ coarse.output @ coarse.transition

        # Its true error, from the state and the estimate together (eq. 19).
        entry = np.vstack([np.eye(len(a)), gain @ c])
        transition = np.hstack([entry @ a, np.vstack([np.zeros((len(a), len(down))), keep])])
        driven = carry_spread(entry, forcing) + linalg.block_diag(0 * a, carry_spread(gain, system.noise))
        joint = linalg.solve_discrete_lyapunov(transition, driven)
        return [_Online(keep, gain, lift)], carry_spread(np.hstack([np.eye(len(a)), -lift]), joint)

    def _lift(self, cross: FloatArray) -> FloatArray:
        """Return `Π* + (I − Πs) V S̃⁺`, as in Remark 2.2."""
        down = self._projection
        regression = cross @ np.linalg.pinv((down @ cross + cross.T @ down.T) / 2, _NEGLIGIBLE, hermitian=True)
        return down.T + regression - down.T @ (down @ regression)

    def _grows(self) -> bool:
        return _spectral_radius(self._system.transition) > 1


def _unstable() -> InputError:
    return InputError(
        "the system is not stable, so what the basis leaves out cannot be inferred from what it keeps. "
        "Use a complete basis, or fewer steps."
    )


def _gain(system: LinearSystem, predicted: FloatArray) -> FloatArray:
    return best_gain(predicted, system.output, system.noise)


def _steady_prediction(system: LinearSystem) -> FloatArray:
    return linalg.solve_discrete_are(system.transition.T, system.output.T, system.forcing, system.noise)


def _spectral_radius(matrix: FloatArray) -> float:
    return float(np.abs(linalg.eigvals(matrix)).max())


def _squared_norm(matrix: FloatArray) -> float:
    return float(linalg.norm(matrix, 2) ** 2)


def pyramid_basis(shape: tuple[int, int], level: int) -> FloatArray:
    """Give the splines of one level of the pyramid, as a basis for `ReducedOrderFilter`.

    Parameters
    ----------
    shape : (int, int)
        The grid's rows and columns.
    level : int
        0 is the grid itself, and each level has half the resolution of the last.

    Returns
    -------
    ndarray, (cells, nodes)
        Each column is one spline, over the cells in row order.

    Examples
    --------
    >>> pyramid_basis((8, 8), level=1).shape
    (64, 25)
    """
    pyramid, factors = Pyramid(shape), [np.eye(size) for size in shape]
    if not 0 <= level < pyramid.depth:
        raise InputError(f"a grid of this size has the levels 0 to {pyramid.depth - 1}, not {level}.")
    for lower in range(level):
        factors = [factor @ step for factor, step in zip(factors, pyramid.subdivision(lower), strict=True)]
    return np.kron(*factors)
