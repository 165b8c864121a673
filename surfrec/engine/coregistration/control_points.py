"""Test a few control points against a camera's surface, by their leave-one-out residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec.engine.coregistration.coverage import Part
from surfrec.engine.knowledge.error_groups import ErrorPrior, Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.error_covariance import Differences
from surfrec.exceptions import option, warn
from surfrec.grid import Grid

BLUNDER = 6.0  # sigmas; real errors have heavy tails, so four or five are common
_MIN_COUNT = 5  # points among which one can be told to be wrong
_WIDE = 1e3  # times the differences' own size: a prior too wide to have any effect

Verdict = Mapping[str, Any]


def coordinates_of(differences: Differences, group: Group, grid: Grid) -> FloatArray:
    return group.pivot + differences.places * grid.cell / grid.spacing


def verdicts_on(differences: Differences, prior: ErrorPrior, group: Group, grid: Grid) -> list[Verdict]:
    """Return each point's leave-one-out residual, as surface minus point, with its sigma."""
    residuals, sigmas = differences.left_out(prior)
    found = np.column_stack([coordinates_of(differences, group, grid), residuals, sigmas]).tolist()
    return [{"x": x, "y": y, "residual": residual, "sigma": sigma, "used": True} for x, y, residual, sigma in found]


def blunder_in(differences: Differences, prior: ErrorPrior, group: Group, grid: Grid) -> Verdict | None:
    """Find a point that the others contradict, though they agree among themselves. Their datum may be any."""
    if len(differences.values) < _MIN_COUNT:
        return None
    prior = prior._replace(offset=prior.offset + _WIDE * robust_sigma(differences.values))
    worst = int(np.abs(np.divide(*differences.left_out(prior))).argmax())
    rest = differences.taken(np.arange(len(differences.values)) != worst)
    verdict, scatter = (
        verdicts_on(differences, prior, group, grid)[worst],
        robust_sigma(np.divide(*rest.left_out(prior))),
    )
    return (
        {**verdict, "used": False} if abs(verdict["residual"]) > BLUNDER * max(scatter, 1) * verdict["sigma"] else None
    )


def without_point(part: Part, verdict: Verdict) -> Knowledge:
    """Take a point out of the reference."""
    knowledge = part.knowledge
    grid, data = knowledge.grid, knowledge.data
    row, column = (round(float(each)) for each in grid.indices(verdict["x"], verdict["y"]))
    if not (
        0 <= row < grid.shape[0] and 0 <= column < grid.shape[1] and data.row_sums[node := row * grid.shape[1] + column]
    ):
        return knowledge
    return replace(knowledge, data=data.without_datum_at(node))


def warn_of(blunders: Sequence[Verdict], differences: Differences, prior: ErrorPrior, group: Group) -> None:
    """Name the points that were left out, and say if the rest contradict what the camera knows of its error."""
    for each in blunders:
        warn(
            f"the point near x = {each['x']:.9g}, y = {each['y']:.9g} is {abs(each['residual']):.3g} "
            f"{'lower' if each['residual'] > 0 else 'higher'} than the others suggest, and was left out. "
            "It may have a typing error, or lie on an edge or under a tree."
        )
    values = differences.values
    if values @ np.linalg.solve(differences.covariance_under(prior), values) > 4 * len(values) + BLUNDER**2:
        warn(
            f"{', '.join(group.names)}: it differs from the points by about {np.median(np.abs(values)):.2g}, which is "
            "more than its own errors explain. If their datum or position differs, use "
            f"{option('coregister', True, flag='--align')}."
        )
