"""The numeric factor, and what can be asked of it.

The variances come by selected inversion (Takahashi, Fagan and Chen 1973).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, release_freed_memory
from surfrec._threads import in_parallel, one_blas_thread
from surfrec.engine.solver.analysis import Analysis, Tree
from surfrec.engine.solver.fronts import factor_fronts, invert_fronts
from surfrec.engine.solver.panels import Panels
from surfrec.engine.solver.schedule import Span
from surfrec.engine.solver.substitution import colour, take_off_product, whiten


class Factor:
    """`Q = Aᵀ diag(weights) A = L Lᵀ`. Weights may be zero or negative while `Q` is positive definite.

    `whiten` and `correlate` take one vector over the nodes, or an array with a column for each of several.
    """

    def __init__(self, analysis: Analysis, weights: FloatArray) -> None:
        self._analysis, self._panels = analysis, Panels.empty(int(analysis.tree.panel_start[-1]))
        self._weights_to_refine_with = weights if len(self._panels.rounded) else None
        space = self._new_workspace()
        for wave in analysis.waves:
            if not all(self._on_fronts(factor_fronts, wave, weights, space)):
                raise np.linalg.LinAlgError("the precision matrix is not positive definite")

    def row_variances(self) -> FloatArray:
        """Return `aᵀ Q⁻¹ a` for every row `a` of `A`, by selected inversion."""
        variances, space = np.empty(len(self._analysis.rows.by_front)), self._new_workspace()
        for wave in reversed(self._analysis.waves):
            self._on_fronts(invert_fronts, wave, variances, space)
        return variances

    def log_determinant(self) -> float:
        tree = self._analysis.tree
        pivots = np.diff(tree.pivot_start)
        front = np.repeat(np.arange(len(pivots)), pivots)
        column = np.arange(len(front)) - tree.pivot_start[front]
        stride = (pivots + tree.borders.size + 1)[front]
        numbers = max(self._panels, key=len)
        return -2 * float(np.log(numbers[tree.panel_start[front] + column * stride], dtype=float).sum())

    def solve(self, vector: FloatArray, *, refine: bool = True) -> FloatArray:
        """Return `Q⁻¹ vector`. A factor in single precision needs to `refine` that, unless a few digits will do."""
        analysis, right_side = self._analysis, vector[self._analysis.order]
        ranked = self._coloured(self._whitened(right_side.copy()))
        if refine and (weights := self._weights_to_refine_with) is not None:
            take_off_product(
                analysis.tree, analysis.rows, weights, ranked, right_side, np.empty(analysis.widest, np.int64)
            )
            ranked += self._coloured(self._whitened(right_side))
        return self._by_node(ranked)

    def whiten(self, vectors: FloatArray) -> FloatArray:
        """Return `L⁻¹ vectors`. The product of two such is that of the vectors through `Q⁻¹`."""
        return self._whitened(np.ascontiguousarray(vectors[self._analysis.order]))

    def correlate(self, white: FloatArray) -> FloatArray:
        """Return `L⁻ᵀ white`, whose covariance is `Q⁻¹` when `white` is standard normal."""
        return self._by_node(self._coloured(white.copy()))

    def _new_workspace(self) -> FloatArray:
        if len(self._panels.rounded):  # which is so large that it decides the peak
            release_freed_memory()
        return np.empty(self._analysis.workspace)

    def _whitened(self, ranked: FloatArray) -> FloatArray:
        with one_blas_thread():
            whiten(*self._to_substitute_in(ranked))
        return ranked

    def _coloured(self, ranked: FloatArray) -> FloatArray:
        with one_blas_thread():
            for wave in reversed(self._analysis.waves):
                in_parallel(lambda span: colour(span[0], span[1], *self._to_substitute_in(ranked)), wave)
        return ranked

    def _to_substitute_in(self, ranked: FloatArray) -> tuple[Tree, Panels, FloatArray, FloatArray, FloatArray]:
        analysis, x = self._analysis, ranked.reshape(len(ranked), -1)
        return analysis.tree, self._panels, x, np.empty((analysis.widest, x.shape[1])), np.empty(analysis.largest_panel)

    def _by_node(self, ranked: FloatArray) -> FloatArray:
        result = np.empty_like(ranked)
        result[self._analysis.order] = ranked
        return result

    def _on_fronts(
        self, work: Callable[..., Any], wave: list[Span], of_rows: FloatArray, space: FloatArray
    ) -> list[Any]:
        analysis = self._analysis
        shared = analysis.tree, analysis.rows, of_rows, self._panels, space
        with one_blas_thread():
            return in_parallel(lambda span: work(*span, *shared, np.empty(analysis.widest, np.int64)), wave)
