"""A survey as a raster, for comparing it with another."""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.estimate import Estimate
from surfrec.evidence import Evidence, less_surface
from surfrec.grid import Grid


def cell_averages(survey: Evidence, grid: Grid, about: FloatArray | None = None) -> Estimate:
    """Return the weighted mean of the measurements in each cell and its noise, with NaN in gaps.

    With `about`, they are measurements less that raster. Points then lose the slope within their cells too.
    """
    values = survey.values if about is None else less_surface(survey, about).values
    variance = np.maximum(survey.noise**2, 1e-60)
    weights = variance.min() / variance
    into_cells = survey.rows.T

    total_weight = into_cells @ weights
    total_weight[total_weight == 0] = np.nan
    mean = into_cells @ (weights * values) / total_weight
    # A measurement that is wider than a cell gives it only a share of a weight, yet its own noise and no more.
    typical_weight = into_cells @ weights**2 / total_weight
    noise_variance = into_cells @ (weights**2 * variance) / total_weight / np.maximum(total_weight, typical_weight)
    return Estimate(mean.reshape(grid.shape), np.sqrt(noise_variance).reshape(grid.shape))
