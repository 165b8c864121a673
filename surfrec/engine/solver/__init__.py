"""Exact sparse Cholesky factorization and selected inversion of `Aᵀ diag(w) A`.

The matrix itself is never formed. Each row of `A` is assembled straight into the one front that
holds all of its nodes, and the inverse on that same front gives the row's variance.
"""

from surfrec.engine.solver.analysis import Analysis
from surfrec.engine.solver.factor import Factor

__all__ = ["Analysis", "Factor"]
