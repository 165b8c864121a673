"""Robust fitting by iteratively reweighted least squares (IRLS), mostly under Cauchy's loss."""

from collections.abc import Callable
from typing import Any, TypeVar

from surfrec._arrays import FloatArray

Solution = TypeVar("Solution")


def cauchy_weights(residuals: FloatArray, scale: FloatArray | float) -> FloatArray:
    """Return the weights of Cauchy's loss. A residual as large as `scale` counts half."""
    return 1 / (1 + (residuals / scale) ** 2)


def reweighted_fit(
    solve: Callable[[Any], Solution], reweigh: Callable[[Solution], Any], weights: Any, rounds: int
) -> tuple[Solution, Any]:
    """Alternate a weighted least-squares fit with new weights from its residuals, starting from `weights`.

    Return the last solution, and the weights that follow from it.
    """
    for _ in range(rounds):
        solution = solve(weights)
        weights = reweigh(solution)
    return solution, weights
