"""Integrate steps into a surface, and find those that hide a jump, by the bilateral weights of Cao et al. (2022).

Each pixel has a side toward each neighbour. On a smooth surface both of two opposite sides hold. Next to a
jump only one does, and that is the one whose step is smaller. So the surface and the weights of the sides are
found in turn.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from surfrec._arrays import FloatArray
from surfrec.cameras.lighting.steps import Steps
from surfrec.engine.solver import Analysis, Factor
from surfrec.rows import differences, pick_cells

_LEADING_ROUNDS = 2  # in which the misfit is led to creases, where a jump can then be seen
_CREASE = 0.15  # radians between neighbouring normals
_SETTLED = 5e-4  # the mean move, in pixels, at which the search stops
_LEAST_WEIGHT, _ANCHOR = 1e-8, 1e-12  # these keep every piece in place
_GIVEN_UP = 0.25  # the share of its weight below which a step is a jump; on a smooth surface it keeps a half


class WeightedSteps:
    """Weighted least squares for the surface that has given steps."""

    def __init__(self, steps: Steps, analysis: Analysis, weights: FloatArray) -> None:
        self._steps, self.weights = steps, weights
        self._factor = Factor(analysis, np.append(weights, np.full(steps.pixels, _ANCHOR)))

    def surface_of(self, values: FloatArray) -> FloatArray:
        steps, flow = self._steps, self.weights * values
        inflow = np.bincount(steps.second, flow, steps.pixels) - np.bincount(steps.first, flow, steps.pixels)
        return self._factor.solve(inflow)


@dataclass(frozen=True, eq=False)
class Integration:
    """What the search ends with.

    Attributes
    ----------
    surface, seamless : at each pixel inside, with the jumps and without any.
    jumping : how far each step is taken for a jump, from 0 to 1.
    solver : integrates any other steps under the last weights.
    """

    surface: FloatArray
    seamless: FloatArray
    jumping: FloatArray
    solver: WeightedSteps


def integrate(
    steps: Steps, values: FloatArray, trust: FloatArray, rounds: int, sharpness: float, *, creases: bool = True
) -> Integration:
    """Find the surface whose steps are `values`, but for its jumps.

    `trust` weighs each pixel, and `sharpness` is Cao's k, per squared pixel of step. `creases` is for normals
    that are sharp enough to show where those are.
    """
    analysis = _analyse(steps)
    pixel_weight = steps.facing**2 * trust
    from_first, from_second = pixel_weight[steps.first], pixel_weight[steps.second]
    step_weight = (from_first + from_second) / 2
    jumping = rises = np.zeros(len(values))
    surface = np.zeros(steps.pixels)
    for done in range(rounds):
        weights = step_weight + _LEAST_WEIGHT
        if creases and done < _LEADING_ROUNDS:
            weights = weights / (1 + (steps.bends() / _CREASE) ** 4) + _LEAST_WEIGHT
        solver = WeightedSteps(steps, analysis, weights)
        previous = surface
        # A step that is given up keeps the size that it had, and so stops pulling.
        surface = solver.surface_of(values + jumping * (rises - values))
        rises = steps.rises(surface)
        if done == 0:
            seamless = surface
        if done > _LEADING_ROUNDS and np.mean(np.abs(surface - previous)) < _SETTLED:
            break

        first_holds, second_holds = _sides_that_hold(steps, rises, sharpness)
        step_weight = first_holds * from_first + second_holds * from_second
        jumping = _sigmoid(50 * (_GIVEN_UP - step_weight / (from_first + from_second)))
    return Integration(surface, seamless, jumping, solver)


def _sides_that_hold(steps: Steps, rises: FloatArray, sharpness: float) -> tuple[FloatArray, FloatArray]:
    """Return the share of its weight that the pixel at each end gives to a step, rather than to its other side."""
    behind_less_ahead = np.zeros((2, steps.pixels))  # of the squared steps, along each axis
    behind_less_ahead[steps.axis, steps.second] = (steps.facing[steps.second] * rises) ** 2
    behind_less_ahead[steps.axis, steps.first] -= (steps.facing[steps.first] * rises) ** 2
    ahead_holds = _sigmoid(sharpness * behind_less_ahead)
    return ahead_holds[steps.axis, steps.first], 1 - ahead_holds[steps.axis, steps.second]


def _analyse(steps: Steps) -> Analysis:
    between_pixels = differences(steps.first, steps.second, steps.pixels)
    anchors = pick_cells(np.arange(steps.pixels), steps.pixels)
    return Analysis(sparse.vstack([between_pixels, anchors], format="csr"), steps.positions)


def _sigmoid(values: FloatArray) -> FloatArray:
    return 0.5 + 0.5 * np.tanh(0.5 * values)
