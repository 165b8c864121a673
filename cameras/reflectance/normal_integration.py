"""Integrate steps into a surface, by least squares under Cauchy weights.

The misfit is thus led to the steps that may be edges, and a step that cannot hold is given up. Differences in height
that are known otherwise, as from shadows, tell how far the surface jumps there.

What each step is expected to be, and how far off that may be, before any are integrated.

A surface can hide part of itself only where its normals turn from one pixel to the next, and mostly does where a
steep slope ends in a valley. The jump then goes on in that slope's direction. Elsewhere a step errs by its noise.

The constants and the powers were chosen on the first twenty objects of `benchmarks/lights.py` and on DiLiGenT.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.reflectance.normal_fields import Steps
from surfrec.engine.solver import Analysis, Factor
from surfrec.observation_rows import pick_cells

_GRAZING = 0.02  # added to cosines, which the pixels' width keeps from meaning less
_PER_BEND = 0.3  # pixels of doubt for a bend of one radian that faces the camera
_PER_BLURRED_VALLEY = 3.0  # the same for a valley, where blur and bounced light round off an edge
_BY_NOISE = 3.0  # times a step's noise: the root mean square of the turn that noise makes between two normals
_GRAIN = 0.05  # radians. A shallower valley is the surface's grain
_OCCLUDING = 5.0  # a valley over the squared cosine, from which a sharp edge hides a jump
# The mean and the spread of a jump that nothing measures: at most these shares of the subject's width, and of the
# length of its edge.
_JUMP, _JUMP_PER_LENGTH = 0.3, 3.0

_ONWARD = 6.0  # how much more readily an edge opens in the direction of its slope
_PER_MISFIT = 2.0  # the sigma of the edges' heavy-tailed errors over their mean misfit
_SETTLED = 1e-3  # the mean move, in pixels, at which the rounds stop
_LOOSEST = 1e-10  # of a smooth step's weight, which is still well above rounding


class ExpectedSteps(NamedTuple):
    """For each step, in pixels.

    Attributes
    ----------
    values : its likeliest size.
    per_radian : its error for one radian of error in a typical normal.
    edge : the scale of what an edge may add.
    jump : the spread of a jump that the normals show to be there.
    onward : 1 if a jump would rise, and −1 if it would fall.
    """

    values: FloatArray
    per_radian: FloatArray
    edge: FloatArray
    jump: FloatArray
    onward: FloatArray


def expect_steps(
    steps: Steps, relative_noise: FloatArray, width: float, *, blurred: bool, white: float = 0.0
) -> ExpectedSteps:
    """`relative_noise` is each pixel's over the typical one, and `width` is the subject's in pixels.

    `white` is the noise of a step in radians. It turns the normals too, which must not pass for edges.
    """
    before, after = steps.angles()
    steeper = np.where(np.abs(before) > np.abs(after), before, after)
    facing = np.minimum(steps.facing[steps.first], steps.facing[steps.second])
    cosine = np.sqrt(facing * np.cos(steeper)) + _GRAZING
    valley, bend = (
        np.sqrt((each.clip(0) ** 2 - (_BY_NOISE * white) ** 2).clip(0)) for each in (after - before, steps.bends())
    )

    edge, jump = _PER_BEND * bend**1.5 / cosine**2, np.zeros(len(valley))
    if blurred:
        nearby = (valley + _largest_in_line(steps, valley)) / 2
        edge += _PER_BLURRED_VALLEY * nearby**2 / (nearby + _GRAIN) / cosine**3
    else:
        odds = (valley / cosine**2 / _OCCLUDING).astype(float) ** 8
        jump = odds / (1 + odds) * jump_sizes(steps, odds > 0.1, width)
    return ExpectedSteps(
        values=steps.values + np.sign(steeper) * jump,
        per_radian=np.maximum(relative_noise[steps.first], relative_noise[steps.second]) / cosine**1.5,
        edge=np.minimum(edge, _JUMP * width),
        jump=jump,
        onward=np.sign(steeper),
    )


def jump_sizes(steps: Steps, is_edge: BoolArray, width: float) -> FloatArray:
    """Return, for each step, the size of a jump at the connected edge that it touches."""
    from scipy.ndimage import label

    marked = np.zeros(steps.pixels, bool)
    marked[steps.first[is_edge]] = marked[steps.second[is_edge]] = True
    edges = label(steps.raster(marked) == 1, np.ones((3, 3)))[0][steps.inside][steps.first]
    return np.minimum(_JUMP * width, _JUMP_PER_LENGTH * np.bincount(edges, is_edge)[edges])


def _largest_in_line(steps: Steps, values: FloatArray) -> FloatArray:
    """Return the largest of each step's value, and those of the steps before and after it."""
    at_pixels = np.zeros((2, steps.pixels))
    at_pixels[steps.axis, steps.first] = values
    at_pixels[steps.axis, steps.second] = np.maximum(at_pixels[steps.axis, steps.second], values)
    return np.maximum(at_pixels[steps.axis, steps.first], at_pixels[steps.axis, steps.second])


class Ties(NamedTuple):
    """Further measurements of the surface at one pixel inside, or between two, in pixels.

    `tolerance` is the misfit at which one counts half.
    """

    rows: sparse.csr_array
    values: FloatArray
    sigma: FloatArray | float
    tolerance: float


class Integrator:
    """Least squares for the surface that has given steps and ties. `fit` sets the weights.

    Attributes
    ----------
    surface : the last fit, at each pixel inside.
    misfit, variance : how far each step is there from what was expected, and one over its weight.
    """

    surface: FloatArray
    misfit: FloatArray
    variance: FloatArray

    def __init__(self, steps: Steps, expected: ExpectedSteps, ties: Ties | None = None) -> None:
        self.steps, self.expected = steps, expected
        self.ties = ties or Ties(sparse.csr_array((0, steps.pixels)), np.zeros(0), 1.0, 1.0)
        self._rows = sparse.vstack([steps.between_pixels(), self.ties.rows], format="csr")
        anchors = pick_cells(np.arange(steps.pixels), steps.pixels)
        self._analysis = Analysis(sparse.vstack([self._rows, anchors], format="csr"), steps.positions)
        self._pieces = _Pieces(self._rows)

    def fit(self, noise: float, rounds: int) -> None:
        """Find the surface and the weights in turn. `noise` is a typical normal's, in radians."""
        expected, ties = self.expected, self.ties
        self._noise_variance = (noise * expected.per_radian) ** 2
        firm = self._noise_variance + expected.jump**2
        self.surface, self.misfit = np.zeros(self.steps.pixels), np.zeros(len(firm))
        opening: FloatArray | float = _ONWARD**0.5
        tie_misfit = np.zeros(len(ties.values))
        for _ in range(rounds):
            tie_variance = ties.sigma**2 * (1 + (tie_misfit / ties.tolerance) ** 2)
            self.weigh(firm + (opening * expected.edge) ** 2 + self.misfit**2, tie_variance)
            previous, self.surface = self.surface, self.surface_of(expected.values, ties.values)
            self.misfit = self.steps.rises(self.surface) - expected.values
            tie_misfit = ties.rows @ self.surface - ties.values
            opening = np.where(self.misfit * expected.onward > 0, _ONWARD, 1.0)
            if np.std(self.surface - previous) < _SETTLED:
                break

    def weigh(self, variance: FloatArray, tie_variance: FloatArray) -> None:
        self.variance, self._tie_variance = variance, tie_variance
        self._weights: FloatArray = np.median(variance) / np.append(variance, tie_variance) + _LOOSEST
        self._factor = Factor(self._analysis, np.append(self._weights, self._pieces.anchors))

    @property
    def softness(self) -> FloatArray:
        """The share of each step's variance that is not its noise: 0 on smooth ground, and 1 at an edge."""
        return 1 - self._noise_variance / self.variance

    @property
    def edge_sigma(self) -> FloatArray:
        """What edges add to each step's error. On a subject that is only rough they leave no misfit, and add little."""
        sigma = self.expected.edge**2 / (self.expected.edge + 1)  # a weak edge is mostly none
        clear = sigma > 0.1
        shown = np.minimum(self.softness * np.abs(self.misfit), 3 * sigma)[clear].sum() / (sigma[clear].sum() + 1e-9)
        return sigma * np.clip(_PER_MISFIT * shown, 0.1, 1.5)

    def surface_of(self, step_values: FloatArray, tie_values: FloatArray | float = 0.0) -> FloatArray:
        """Integrate any other steps under the last weights."""
        values = np.append(step_values, np.broadcast_to(tie_values, self.ties.values.shape))
        return self._pieces.centred(self._factor.solve(self._rows.T @ (self._weights * values)))

    def loosened(self, variance: FloatArray) -> "Integrator":
        """Return a copy whose steps have these variances added."""
        other = copy(self)
        other.weigh(self.variance + variance, self._tie_variance)
        return other

    def curl_of(self, step_values: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the part of some steps that moves no surface, if they have these variances and there are no ties."""
        no_ties = np.zeros(len(self.ties.values))
        weights = np.append(np.median(variance) / variance + _LOOSEST, no_ties)
        factor = Factor(self._analysis, np.append(weights, _Pieces(self.steps.between_pixels()).anchors))
        surface = factor.solve(self._rows.T @ (weights * np.append(step_values, no_ties)))
        return step_values - self.steps.rises(surface)


class _Pieces:
    """The sets of pixels that some rows link. One whose level no row measures is held by an anchor, and averages 0."""

    def __init__(self, rows: sparse.csr_array) -> None:
        from scipy.sparse.csgraph import connected_components

        first, last = rows.indices[rows.indptr[:-1]], rows.indices[rows.indptr[1:] - 1]
        links = sparse.coo_array((np.ones(len(first), bool), (first, last)), (rows.shape[1],) * 2)
        count, self._piece = connected_components(links, directed=False)
        self._floats = np.bincount(self._piece[first[first == last]], minlength=count) == 0
        self._sizes = np.bincount(self._piece)
        self.anchors = np.zeros(rows.shape[1])
        self.anchors[np.unique(self._piece, return_index=True)[1]] = self._floats

    def centred(self, surface: FloatArray) -> FloatArray:
        return surface - (self._floats * np.bincount(self._piece, surface) / self._sizes)[self._piece]
