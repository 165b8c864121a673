"""Aalto's reduced-order filter: a coarse state that accounts for what it cannot hold."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from surfrec._arrays import FloatArray, as_floats
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.errors import InputError
from surfrec.lines._toeplitz import measured

_NEGLIGIBLE = 1e-11  # of the largest variance, in a pseudo-inverse


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """`x ← transition @ x + forcing` and `y = output @ x + noise`. The last two are covariances."""

    transition: FloatArray
    output: FloatArray
    forcing: FloatArray
    noise: FloatArray

    def __post_init__(self) -> None:
        self.__dict__.update({name: np.atleast_2d(as_floats(value, name)) for name, value in vars(self).items()})
        count, size = self.output.shape
        if (self.transition.shape, self.forcing.shape, self.noise.shape) != (
            (size, size),
            (size, size),
            (count, count),
        ):
            raise InputError(
                f"an output of {count} × {size} needs a transition and forcing of {size} × {size}, and a noise of "
                f"{count} × {count}."
            )

    def steady_covariance(self) -> FloatArray:
        """Of the full Kalman filter's error, once it has settled."""
        return measured(self._steady_prediction(), self.output, self.noise)[1]

    def _steady_prediction(self) -> FloatArray:
        return linalg.solve_discrete_are(self.transition.T, self.output.T, self.forcing, self.noise)


class _Online(NamedTuple):
    """All that one step needs: `estimate ← keep @ estimate + gain @ measurement`, and Q."""

    keep: FloatArray
    gain: FloatArray
    lift: FloatArray


class ReducedOrderFilter:
    """Algorithm 2.3 of Aalto. Gains are computed here, once; a step then costs only the coarse size squared.

    Parameters
    ----------
    basis : (fine, coarse). Its columns span the states that are kept, as from `pyramid_basis`.
    steps : how many steps of gains to compute. Later steps keep the last.
    initial : the covariance of the first state, whose mean is zero. By default it is known.
    metric : the Gram matrix of the inner product in which the projection is orthogonal. By default the identity.
    stationary : use the steady approximation of section 6.1 instead, which needs no steps.

    Attributes
    ----------
    covariance : of the lifted estimate's error, at the last step that was computed.
    """

    def __init__(
        self,
        system: LinearSystem,
        basis: ArrayLike,
        *,
        steps: int = 200,
        initial: ArrayLike | None = None,
        metric: ArrayLike | None = None,
        stationary: bool = False,
    ) -> None:
        size, basis = len(system.transition), as_floats(basis, "the basis")
        if basis.ndim != 2 or len(basis) != size or steps < 1:
            raise InputError(f"the basis needs {size} rows, one for each fine state, and there must be a step.")
        # In these coordinates the inner product is the plain one, and adjoints are transposes.
        root = np.eye(size) if metric is None else linalg.cholesky(as_floats(metric, "the metric"))
        self._root, self._back = root, linalg.inv(root)
        self._system = LinearSystem(
            root @ system.transition @ self._back,
            system.output @ self._back,
            root @ system.forcing @ root.T,
            system.noise,
        )
        self._projection = linalg.orth(root @ basis).T
        start = np.zeros((size, size)) if initial is None else root @ as_floats(initial, "the covariance") @ root.T
        self._online, spread = self._stationary() if stationary else self._offline(start, steps)
        self.covariance = self._back @ spread @ self._back.T
        self._estimate, self._done = np.zeros(len(self._projection)), 0

    def step(self, measurement: ArrayLike) -> FloatArray:
        """Take the next measurement, and return the coarse estimate."""
        online = self._online[min(self._done, len(self._online) - 1)]
        self._estimate, self._done = (
            online.keep @ self._estimate + online.gain @ np.atleast_1d(measurement),
            self._done + 1,
        )
        return self._estimate

    def lifted(self) -> FloatArray:
        """The estimate on the fine grid, by the operator Q."""
        return self._back @ (self._online[min(max(self._done, 1), len(self._online)) - 1].lift @ self._estimate)

    @property
    def spectral_radius(self) -> float:
        """Of the settled filter. Below 1 it is stable."""
        return float(np.abs(linalg.eigvals(self._online[-1].keep)).max())

    def error_bound(self, smooth_metric: ArrayLike | None = None) -> float:
        """Theorem 4.2: a bound on the expected squared distance from the full filter's estimate.

        `smooth_metric` is the Gram matrix of the smoother space that the state lies in.
        """
        a, c, forcing, noise = vars(self._system).values()
        smooth = (
            np.eye(len(a))
            if smooth_metric is None
            else self._back.T @ as_floats(smooth_metric, "the metric") @ self._back
        )
        lost = linalg.eigvalsh(np.eye(len(a)) - self._projection.T @ self._projection, smooth)[-1]  # ‖I − Πs‖²
        size = lost * np.sum(smooth * linalg.solve_discrete_lyapunov(a, forcing))
        predicted = self._system._steady_prediction()
        full = measured(predicted, c, noise)[0]
        loop = a - measured(a @ self._root @ self.covariance @ self._root.T @ a.T + forcing, c, noise)[0] @ c @ a
        if np.abs(linalg.eigvals(loop)).max() >= 1:
            return np.inf
        growth = linalg.eigvalsh(linalg.solve_discrete_lyapunov(loop.T, np.eye(len(a))))[-1]  # L̃ of Lemma A.1
        first, second, own, seen = (linalg.norm(each, 2) ** 2 for each in (a - full @ c @ a, full @ c, a, c))
        surprise = np.trace(linalg.inv(c @ predicted @ c.T + noise))
        return float((1 + growth * first) * size + growth * second * own**2 * seen * surprise * size**2)

    def _offline(self, spread: FloatArray, steps: int) -> tuple[list[_Online], FloatArray]:
        (a, c, forcing, noise), down = vars(self._system).values(), self._projection
        state, lift, own, online = spread, down.T, np.zeros((len(down),) * 2), []
        for _ in range(steps):
            state, carried = a @ state @ a.T + forcing, a @ lift
            predicted = state - carried @ own @ carried.T
            gain = predicted @ c.T @ linalg.inv(total := c @ predicted @ c.T + noise)
            cross = carried @ own @ (down @ carried).T + gain @ total @ (down @ gain).T
            own, lift = down @ cross, self._lift(cross)
            own = (own + own.T) / 2
            online.append(_Online(down @ (carried - gain @ (c @ carried)), down @ gain, lift))
        return online, state - lift @ own @ lift.T

    def _stationary(self) -> tuple[list[_Online], FloatArray]:
        (a, c, forcing, noise), down = vars(self._system).values(), self._projection
        state = linalg.solve_discrete_lyapunov(a, forcing)
        lift = self._lift(state @ down.T)
        left_out = state - lift @ down @ state
        added = down @ (forcing + a @ left_out @ a.T) @ down.T
        coarse = LinearSystem(down @ a @ lift, c @ lift, (added + added.T) / 2, noise)
        gain = measured(coarse._steady_prediction(), coarse.output, noise)[0]
        keep = coarse.transition - gain @ coarse.output @ coarse.transition
        # Its true error, from the state and the estimate together (eq. 19).
        entry, zeros = np.vstack([np.eye(len(a)), gain @ c]), np.zeros((len(a), len(down)))
        driven = entry @ forcing @ entry.T + linalg.block_diag(0 * a, gain @ noise @ gain.T)
        joint = linalg.solve_discrete_lyapunov(np.hstack([entry @ a, np.vstack([zeros, keep])]), driven)
        error = np.hstack([np.eye(len(a)), -lift])
        return [_Online(keep, gain, lift)], error @ joint @ error.T

    def _lift(self, cross: FloatArray) -> FloatArray:
        """`Π* + (I − Πs) V S̃⁺`, as in Remark 2.2."""
        down = self._projection
        regression = cross @ np.linalg.pinv((down @ cross + cross.T @ down.T) / 2, _NEGLIGIBLE, hermitian=True)
        return down.T + regression - down.T @ (down @ regression)


def pyramid_basis(shape: tuple[int, int], level: int) -> FloatArray:
    """(cells, nodes): the splines of one level of the pyramid. Each level has half the resolution of the last."""
    pyramid, factors = Pyramid(shape), [np.eye(size) for size in shape]
    if not 0 <= level < pyramid.depth:
        raise InputError(f"a grid of this size has the levels 0 to {pyramid.depth - 1}, not {level}.")
    for lower in range(level):
        factors = [factor @ step for factor, step in zip(factors, pyramid._subdivision(lower), strict=True)]
    return np.kron(*factors)
