"""The prediction step on the pyramid.

The exact step would make Λ dense. So the last estimate's error is given a pyramid of its own, with the
right variance in every cell, and the change is added to that. docs/accuracy.md has the cost of this.
"""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.model import Model
from surfrec.engine.basis.octaves import level_gains
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.knowledge.data_factor import Knowledge
from surfrec.engine.posterior.state import State
from surfrec.engine.update.fit import Fit, first_guess
from surfrec.evidence import Evidence
from surfrec.grid import Grid
from surfrec.priors import Auto, Exponential, Prior

_SHORTEST = 4.0  # cells; change that is correlated over less cannot be told from noise


def error_details(pyramid: Pyramid, variance: FloatArray, power: FloatArray) -> FloatArray:
    """The variance of each node's detail, for an error of this variance per cell.

    Data fix broad shapes first. So the error fills the surface's own octaves, `power`, from the
    finest up, and a coarse node is uncertain only where all its cells are.
    """
    gains, details, least = level_gains(pyramid), np.zeros(pyramid.size), [variance]
    for level in range(pyramid.depth - 1):
        pooled = least[-1]
        for axis in range(2):
            parents, weights, _ = pyramid.stencil(level, axis)
            smallest = np.full((pyramid.axes[level + 1][axis].size, pooled.shape[1]), np.inf)
            np.minimum.at(smallest, parents[np.arange(len(parents)), weights.argmax(axis=1)], pooled)
            pooled = np.where(
                np.isinf(smallest), pooled[np.linspace(0, len(pooled) - 1, len(smallest)).astype(int)], smallest
            ).T
        least.append(pooled)
    finer, given = np.append(0, np.cumsum(gains * power[: pyramid.depth])), np.zeros(least[-1].shape)
    for level in reversed(range(pyramid.depth)):
        own = np.maximum(least[level] - finer[level] - given, 0 if level else 0.05 * np.minimum(least[0], finer[1]))
        pyramid.level(details, level)[:] = own / gains[level]
        given = pyramid.from_parents(given + own, level - 1) if level else given
    return details


def predicted(grid: Grid, prior: Prior, mean: FloatArray, model: Model, details: FloatArray) -> State:
    """A state with no data of its own, whose details have these variances about a known mean."""
    pyramid = model.pyramid
    logs = np.log(np.maximum(details / pyramid.per_node(model.power), 1e-9))
    knowledge = Knowledge.none(pyramid.size)
    knowledge.sums[-1] = 1 / details[: pyramid.cells].min()  # the mean is known too
    blank = State.blank(grid, prior, model.with_roughness(logs, finest=True))
    return replace(blank, knowledge=knowledge, base=mean)


def learn_change(
    grid: Grid, template: Exponential, differences: Evidence, *, local: bool
) -> tuple[Exponential, Model, float]:
    """The change between two surveys as a prior and as a model, and the factor on the differences' noise."""
    model = first_guess(grid, 1.0, [differences]) if template.unknown else Model.of(template, grid, 2)
    fit = Fit(grid, model, Knowledge.none(model.pyramid.size), [differences])
    prior = fit.learn(template, cubic=False, debiased=False) if template.unknown else template
    if "length" in template.unknown and prior.length < (shortest := _SHORTEST * grid.spacing[0]):  # type: ignore[attr-defined]
        return learn_change(grid, replace(template, length=shortest), differences, local=local)
    if not template.unknown:
        fit.settle()
    elif local:  # the fitted rate and length describe the change; its own octaves and roughness predict it better
        fit.terms[0].hold_noise()
        fit.learn(Auto(), cubic=False)
    assert isinstance(prior, Exponential)
    return prior, fit.model, fit.terms[0].scale
