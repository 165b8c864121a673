"""Correct the pyramid's posterior toward the stationary prior that it approximates.

The mean is found by preconditioned conjugate gradients against the prior's true covariance, which is applied by
circulant embedding. The pyramid's own factor is the preconditioner, so a few steps are enough. The variance is averaged
over shifted lattices.

A joint solve with systematic errors has only the pyramid. On its own it would lose this correction, and new data could
make sigma grow. So `on_exact_reference` takes from it only what the further sources add.

Dietrich and Newsam (1997) describe the embedding.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec._threads import at_once
from surfrec.engine.basis.octaves import stationary_variogram
from surfrec.engine.basis.pyramid_prior import Model, is_smooth
from surfrec.engine.knowledge.error_groups import on_nodes
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.adjusted import Adjusted
from surfrec.engine.posterior.contract import Posterior
from surfrec.engine.posterior.sparse import SparsePosterior, evening_factor
from surfrec.engine.posterior.sparse_system import Covariance
from surfrec.engine.posterior.stationary import LinePosterior
from surfrec.observation_rows import Places

Variogram = Callable[[FloatArray, FloatArray], FloatArray]  # of a column of lags in rows, and a row of lags in columns

_MAX_STEPS = 30
# The residual, in sigmas, before a last plain step. That leaves a quarter of it under a rough prior, and about all of
# it under a smooth one, which the pyramid follows less well. A broad sum errs by up to five times what is left.
_CONVERGED_IF_ROUGH, _CONVERGED_IF_SMOOTH = 0.07, 0.015

Moments = tuple[FloatArray, FloatArray]  # means and variances


class OnTruePrior(Adjusted):
    """The corrected posterior of a knowledge that `follows_true_prior`. `sparse` is the pyramid's own."""

    def __init__(self, sparse: SparsePosterior, knowledge: Knowledge) -> None:
        super().__init__(sparse)
        self.sparse, self._knowledge = sparse, knowledge

    @cached_property
    def mean(self) -> FloatArray:
        change = self._corrections[0]
        if self._knowledge.is_relative:
            change = change - change[self._knowledge.grid.inside].mean()
        return self.sparse.mean + change

    @cached_property
    def variance(self) -> FloatArray:
        return self.sparse.variance * self._corrections[1]

    @cached_property
    def _corrections(self) -> list[FloatArray]:
        knowledge, solution = self._knowledge, self.sparse.solution
        width, height = knowledge.grid.spacing

        def variogram(rows: FloatArray, columns: FloatArray) -> FloatArray:
            return knowledge.prior.variogram(columns * width, rows * height)

        return at_once(
            lambda: _change_of_mean(knowledge, solution.covariance, solution.mean, variogram),
            lambda: evening_factor(knowledge),
        )


def change_of_coarse_mean(coarse: Knowledge, covariance: Covariance, mean: FloatArray) -> FloatArray:
    """Return the correction for the coarse level that joins tiles. Its true prior is the average over lattices."""
    pyramid, power = coarse.model.pyramid, coarse.model.power

    def variogram(rows: FloatArray, columns: FloatArray) -> FloatArray:
        return stationary_variogram(pyramid, power, rows.ravel(), columns)

    return _change_of_mean(coarse, covariance, mean, variogram)


class _CovarianceError:
    """The true covariance of the cells minus the pyramid's. A coarser node stands for the average of its children."""

    def __init__(self, model: Model, variogram: Variogram, *, is_on_cells: bool) -> None:
        self._model, self._is_on_cells = model, is_on_cells
        self._torus = [2 * scipy.fft.next_fast_len(size, real=True) for size in model.pyramid.shape]
        rows, columns = (np.arange(size / 2 + 1) for size in self._torus)
        # The dual weights sum to zero, so minus the variogram can stand for the covariance. That keeps the digits which
        # a large variance would take.
        half = -scipy.fft.dctn(variogram(rows[:, None], columns), type=1)
        self._eigenvalues = np.vstack([half, half[-2:0:-1]])

    def times(self, dual_weights: FloatArray) -> FloatArray:
        """Multiply a vector over the nodes."""
        pyramid = self._model.pyramid
        on_cells = pyramid.level(dual_weights, 0) if self._is_on_cells else self._spread_on_cells(dual_weights)
        error = self._true_times(on_cells) - self._model.covariance_times(on_cells)
        error -= error.mean()  # the surface's free mean takes any constant
        return np.pad(error.ravel(), (0, pyramid.size - error.size)) if self._is_on_cells else on_nodes(error, pyramid)

    def _true_times(self, raster: FloatArray) -> FloatArray:
        """Rows of the torus that hold only padding are never transformed."""
        (rows, columns), (height, width) = raster.shape, self._torus
        waves = scipy.fft.fft(scipy.fft.rfft(raster, width), height, axis=0, overwrite_x=True)
        waves *= self._eigenvalues
        return scipy.fft.irfft(scipy.fft.ifft(waves, axis=0, overwrite_x=True)[:rows], width)[:, :columns]

    def _spread_on_cells(self, dual_weights: FloatArray) -> FloatArray:
        """Apply the transpose of `on_nodes`."""
        pyramid = self._model.pyramid
        total = pyramid.level(dual_weights, pyramid.depth - 1)
        for level in reversed(range(pyramid.depth - 1)):
            own = pyramid.level(dual_weights, level)
            weight = np.maximum(pyramid.to_parents(np.ones(own.shape), level), 1e-300)
            total = own + pyramid.from_parents(total / weight, level)
        return total


def _change_of_mean(knowledge: Knowledge, covariance: Covariance, mean: FloatArray, variogram: Variogram) -> FloatArray:
    """Return the true posterior mean of the cells minus the pyramid's, which is `mean`.

    This is kriging in its dual form. With K the data's covariance under the pyramid and E
    its error, the dual weights w solve (K + E) w = values. The pyramid's solve gives K⁻¹, and K itself is never needed.
    """
    model, data = covariance.model, knowledge.data
    tolerance = _CONVERGED_IF_SMOOTH if is_smooth(knowledge.prior, knowledge.grid) else _CONVERGED_IF_ROUGH
    error = _CovarianceError(model, variogram, is_on_cells=data.is_on_cells(model.pyramid.cells))
    parents, informed = model.pyramid.parents, data.informed()

    def dual_weights_of(nodes: FloatArray) -> FloatArray:
        """Return a solution's dual weights from the prior's side, which loses no digits where data are exact."""
        details = (nodes - parents @ nodes) / model.variance
        details[-1] = 0.0
        return (details - parents.T @ details) * informed

    def fitted(values: FloatArray) -> FloatArray:
        return covariance.times(data.times(values), refine=False)

    residual = -error.times(dual_weights_of(mean))
    change, fit = -residual, fitted(residual)
    direction, k_direction, fitted_direction = np.zeros((3, len(fit)))
    product, enough = np.inf, tolerance**2 * np.count_nonzero(informed)
    for _ in range(_MAX_STEPS):
        preconditioned = dual_weights_of(fit)
        last_product, product = product, float(residual @ preconditioned)
        if product <= enough:
            break
        kept = product / last_product
        for old, new in ((direction, preconditioned), (k_direction, residual), (fitted_direction, fit)):
            old *= kept
            old += new
        del preconditioned  # free it before the FFTs of the next step
        e_direction = error.times(direction)
        curvature = float(direction @ (k_direction + e_direction))
        if curvature <= 0:  # coarse nodes only roughly stand for their cells
            break
        length = product / curvature
        residual -= length * (k_direction + e_direction)
        change += length * (fitted_direction + e_direction)
        fit = fitted(residual)
    return model.pyramid.level(change + fit, 0)


def on_exact_reference(joint: Posterior, knowledge: Knowledge) -> Posterior:
    """Return the joint posterior itself, unless the reference alone has an answer under the true prior."""
    reference = replace(knowledge, groups=())
    alone = SparsePosterior(reference)
    if by_lines := LinePosterior.of(reference):
        return _OnExactReference(joint, by_lines, alone)
    if reference.follows_true_prior and reference.data.row_sums.any():
        return _OnExactReference(joint, OnTruePrior(alone, reference), alone)
    return joint


class _OnExactReference(Adjusted):
    """In each cell, the precision that the joint solve has beyond the reference's is added to the exact one."""

    def __init__(self, joint: Posterior, exact: Posterior, alone: Posterior) -> None:
        super().__init__(joint)
        self._exact, self._alone = exact, alone

    @property
    def mean(self) -> FloatArray:
        return self._cells[0]

    @property
    def variance(self) -> FloatArray:
        return self._cells[1]

    def read(self, places: Places) -> Moments:
        return _combined(self._exact.read(places), self._inner.read(places), self._alone.read(places))

    def variance_of_sum(self, weights: FloatArray) -> float:
        exact, joint, alone = (each.variance_of_sum(weights) for each in (self._exact, self._inner, self._alone))
        return 1 / (1 / exact + 1 / joint - 1 / alone) if exact and joint and alone else 0.0

    @cached_property
    def _cells(self) -> Moments:
        return _combined(_moments(self._exact), _moments(self._inner), _moments(self._alone))


def _moments(posterior: Posterior) -> Moments:
    return posterior.mean, posterior.variance


def _combined(exact: Moments, joint: Moments, alone: Moments) -> Moments:
    """Multiply the first two Gaussians, and divide by the third."""
    (exact_mean, exact_variance), (joint_mean, joint_variance), (alone_mean, alone_variance) = exact, joint, alone
    variance = 1 / (1 / exact_variance + np.maximum(1 / joint_variance - 1 / alone_variance, 0))
    information = (exact_mean - joint_mean) / exact_variance - (alone_mean - joint_mean) / alone_variance
    return joint_mean + variance * information, variance
