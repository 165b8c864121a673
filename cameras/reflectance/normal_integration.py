"""Discontinuity-preserving normal integration: least squares on the steps between pixels, under Cauchy weights.

A surface can occlude itself only where its normals change from one pixel to the next, and mostly does so where a steep
slope ends in a valley. The jump then continues in that slope's direction. `expect_steps` gives such steps a wide prior
variance. Reweighting then concentrates the residual in them, and frees any step that cannot be met. Height differences
from cast shadows tell how far the surface jumps there.

Quéau, Durou and Aujol (2018) survey such methods.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.reflectance.normal_fields import Steps
from surfrec.cameras.robust import cauchy_weights
from surfrec.engine.solver import Analysis, Factor
from surfrec.observation_rows import pick_cells

# These, and the powers in `expect_steps`, were chosen on DiLiGenT and the first objects of benchmarks/lights.py.
_GRAZING = 0.02  # added to cosines, since a pixel's width limits how steep a measured slope can be
_PER_BEND = 0.3  # pixels of sigma, for one radian between neighbouring normals that face the camera
_PER_BLURRED_VALLEY = 3.0  # the same for a valley, where blur and interreflection round off an edge
_BY_NOISE = 3.0  # times a step's noise: the RMS angle that noise alone puts between two normals
_ROUGHNESS = 0.05  # radians. A shallower valley is only the surface's roughness
_OCCLUDING = 5.0  # a valley's angle over the squared cosine, from which a sharp edge is an occluding one
_BEND_POWER = 1.5  # of the angle between two normals, with which their step's sigma grows
_GRAZING_POWER = 1.5  # of the cosine to the viewer, by which an error in a normal is divided to give that of a step
_MIN_OCCLUSION_ODDS = 0.1  # the odds from which a step belongs to an occluding edge
# The mean and the sigma of a jump that nothing measures are at most these multiples of the subject's width, and of
# the length of its edge.
_JUMP, _JUMP_PER_LENGTH = 0.3, 3.0

# The reweighting, set by hand.
_ONWARD = 6.0  # how much more readily an edge opens in the direction of its slope
_CONVERGED = 1e-3  # pixels of RMS change, at which the rounds stop
_MIN_WEIGHT = 1e-10  # of a smooth step's weight, which is still well above rounding

# The sigma at edges, set by hand.
_PER_MISFIT = 2.0  # the sigma of the edges' heavy-tailed errors over their mean residual
_CLEAR_EDGE = 0.1  # pixels of expected sigma, from which an edge's residual is counted
_MAX_RESIDUAL = 3  # expected sigmas, at which an edge's residual is clipped
_EDGE_FACTORS = (0.1, 1.5)  # the range by which the residuals may scale the expected sigmas


class ExpectedSteps(NamedTuple):
    """The prior of each step, in pixels.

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
    """Return each step's prior, before any integration.

    `relative_noise` is each pixel's over the typical one, and `width` is the subject's in pixels. `white` is the noise
    of a step in radians. It makes neighbouring normals differ too, which must not pass for edges.
    """
    before, after = steps.angles()
    steeper = np.where(np.abs(before) > np.abs(after), before, after)
    facing = np.minimum(steps.facing[steps.first], steps.facing[steps.second])
    cosine = np.sqrt(facing * np.cos(steeper)) + _GRAZING
    valley, bend = (
        np.sqrt((each.clip(0) ** 2 - (_BY_NOISE * white) ** 2).clip(0)) for each in (after - before, steps.bends())
    )

    edge, jump = _PER_BEND * bend**_BEND_POWER / cosine**2, np.zeros(len(valley))
    if blurred:
        nearby = (valley + _largest_in_line(steps, valley)) / 2
        edge += _PER_BLURRED_VALLEY * nearby**2 / (nearby + _ROUGHNESS) / cosine**3
    else:
        odds = (valley / cosine**2 / _OCCLUDING).astype(float) ** 8
        jump = odds / (1 + odds) * jump_sizes(steps, odds > _MIN_OCCLUSION_ODDS, width)
    return ExpectedSteps(
        values=steps.values + np.sign(steeper) * jump,
        per_radian=np.maximum(relative_noise[steps.first], relative_noise[steps.second]) / cosine**_GRAZING_POWER,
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


class HeightConstraints(NamedTuple):
    """Further measurements of the height of one pixel inside, or of the difference between two, in pixels.

    `tolerance` is the residual at which one counts half.
    """

    rows: sparse.csr_array
    values: FloatArray
    sigma: FloatArray | float
    tolerance: float


class Integrator:
    """Least squares for the surface that has given steps and constraints. `fit` sets the weights.

    Attributes
    ----------
    surface : the last fit, at each pixel inside.
    misfit, variance : how far each step is there from what was expected, and one over its weight.
    """

    surface: FloatArray
    misfit: FloatArray
    variance: FloatArray

    def __init__(self, steps: Steps, expected: ExpectedSteps, constraints: HeightConstraints | None = None) -> None:
        self.steps, self.expected = steps, expected
        self.constraints = constraints or HeightConstraints(sparse.csr_array((0, steps.pixels)), np.zeros(0), 1.0, 1.0)
        self._rows = sparse.vstack([steps.between_pixels(), self.constraints.rows], format="csr")
        anchors = pick_cells(np.arange(steps.pixels), steps.pixels)
        self._analysis = Analysis(sparse.vstack([self._rows, anchors], format="csr"), steps.positions)
        self._pieces = _Pieces(self._rows)

    def fit(self, noise: float, rounds: int) -> None:
        """Find the surface and the weights in turn. `noise` is a typical normal's, in radians."""
        expected, constraints = self.expected, self.constraints
        self._noise_variance = (noise * expected.per_radian) ** 2
        firm = self._noise_variance + expected.jump**2
        self.surface, self.misfit = np.zeros(self.steps.pixels), np.zeros(len(firm))
        opening: FloatArray | float = _ONWARD**0.5
        constraint_misfit = np.zeros(len(constraints.values))
        for _ in range(rounds):
            constraint_variance = constraints.sigma**2 / cauchy_weights(constraint_misfit, constraints.tolerance)
            self.weigh(firm + (opening * expected.edge) ** 2 + self.misfit**2, constraint_variance)
            previous, self.surface = self.surface, self.surface_of(expected.values, constraints.values)
            self.misfit = self.steps.rises(self.surface) - expected.values
            constraint_misfit = constraints.rows @ self.surface - constraints.values
            opening = np.where(self.misfit * expected.onward > 0, _ONWARD, 1.0)
            if np.std(self.surface - previous) < _CONVERGED:
                break

    def weigh(self, variance: FloatArray, constraint_variance: FloatArray) -> None:
        self.variance, self._constraint_variance = variance, constraint_variance
        self._weights: FloatArray = np.median(variance) / np.append(variance, constraint_variance) + _MIN_WEIGHT
        self._factor = Factor(self._analysis, np.append(self._weights, self._pieces.anchors))

    @property
    def softness(self) -> FloatArray:
        """The fraction of each step's variance that is not its noise: 0 on smooth ground, and 1 at an edge."""
        return 1 - self._noise_variance / self.variance

    @property
    def edge_sigma(self) -> FloatArray:
        """What edges add to each step's sigma.

        On a subject that is only rough they leave no residual, and add little.
        """
        sigma = self.expected.edge**2 / (self.expected.edge + 1)  # a weak edge is mostly none
        clear = sigma > _CLEAR_EDGE
        shown = np.minimum(self.softness * np.abs(self.misfit), _MAX_RESIDUAL * sigma)[clear].sum() / (
            sigma[clear].sum() + 1e-9
        )
        return sigma * np.clip(_PER_MISFIT * shown, *_EDGE_FACTORS)

    def surface_of(self, step_values: FloatArray, constraint_values: FloatArray | float = 0.0) -> FloatArray:
        """Integrate any other steps under the last weights."""
        values = np.append(step_values, np.broadcast_to(constraint_values, self.constraints.values.shape))
        return self._pieces.centred(self._factor.solve(self._rows.T @ (self._weights * values)))

    def loosened(self, variance: FloatArray) -> "Integrator":
        """Return a copy whose steps have these variances added."""
        other = copy(self)
        other.weigh(self.variance + variance, self._constraint_variance)
        return other

    def curl_of(self, step_values: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the non-integrable part of some steps, if they have these variances and there are no constraints."""
        unconstrained = np.zeros(len(self.constraints.values))
        weights = np.append(np.median(variance) / variance + _MIN_WEIGHT, unconstrained)
        factor = Factor(self._analysis, np.append(weights, _Pieces(self.steps.between_pixels()).anchors))
        surface = factor.solve(self._rows.T @ (weights * np.append(step_values, unconstrained)))
        return step_values - self.steps.rises(surface)


class _Pieces:
    """The connected components of the pixels. One whose level no row measures is pinned, and given a mean of 0."""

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
