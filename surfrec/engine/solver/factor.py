"""The numeric factor, and what can be asked of it."""

from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._jit import in_parallel
from surfrec.engine.solver import fronts
from surfrec.engine.solver.analysis import Analysis
from surfrec.engine.solver.lapack import one_blas_thread


class Factor:
    """`Q = Aᵀ diag(weights) A = L Lᵀ`. Weights may be zero or negative while `Q` is positive definite."""

    def __init__(self, analysis: Analysis, weights: FloatArray) -> None:
        self._analysis = analysis
        self._panels, space = analysis.spare.take((analysis.tree.panel_start[-1], analysis.workspace))
        self._space: FloatArray | None = space  # kept for the inversion, since fresh pages are slow
        arguments: Any = (analysis.tree, analysis.rows, weights, self._panels, self._space)
        with one_blas_thread():
            for wave in analysis.waves:
                if not all(in_parallel(lambda span: fronts.factor_fronts(*span, *arguments), wave)):
                    raise np.linalg.LinAlgError("the precision matrix is not positive definite")

    def row_variances(self) -> FloatArray:
        """`aᵀ Q⁻¹ a` for every row `a` of `A`, by selected inversion."""
        analysis = self._analysis
        variances = np.empty(len(analysis.rows.by_front))
        space, self._space = np.empty(analysis.workspace) if self._space is None else self._space, None
        arguments: Any = (analysis.tree, analysis.rows, self._panels, space, variances)
        with one_blas_thread():
            for wave in reversed(analysis.waves):
                in_parallel(lambda span: fronts.invert_fronts(*span, *arguments), wave)
        return variances

    def log_determinant(self) -> float:
        tree = self._analysis.tree
        pivots = np.diff(tree.pivot_start)
        front = np.repeat(np.arange(len(pivots)), pivots)
        column = np.arange(len(front)) - tree.pivot_start[front]
        stride = (pivots + np.diff(tree.border_start) + 1)[front]
        return -2 * float(np.log(self._panels[tree.panel_start[front] + column * stride]).sum())

    def solve(self, vector: FloatArray) -> FloatArray:
        """`Q⁻¹ vector`."""
        ranked = vector[self._analysis.order]
        fronts.whiten(self._analysis.tree, self._panels, ranked, np.empty_like(ranked))
        return self.correlate(ranked)

    def correlate(self, white: FloatArray) -> FloatArray:
        """`L⁻ᵀ white`, whose covariance is `Q⁻¹` when `white` is standard normal."""
        ranked, result = white.copy(), np.empty_like(white)
        fronts.colour(self._analysis.tree, self._panels, ranked, result)
        result[self._analysis.order] = ranked
        return result
