"""Fit the factors by which a camera's signs of error add to its sigma."""

import numpy as np
from scipy import optimize

RIDGE = 4e-4  # which shares the work among the signs, so that none is trusted alone


def fit_factors(scenes: list[dict[str, np.ndarray]], coverage: float) -> np.ndarray:
    """Make 1.96 sigma that quantile of the `error`, on a log scale. Variance is the `rest` plus the squared `signs`."""
    error, signs, rest = (
        np.concatenate([each[key][..., ::7] for each in scenes], -1) for key in ("error", "signs", "rest")
    )

    def loss(factors: np.ndarray) -> float:
        excess = np.log(error + 1e-3) - np.log(1.96 * np.sqrt(rest + factors**2 @ signs**2))
        return np.maximum(coverage * excess, (coverage - 1) * excess).mean() + RIDGE * np.mean(factors**2)

    return abs(optimize.minimize(loss, np.ones(len(signs))).x)
