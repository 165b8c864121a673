"""From normals to steps between neighbouring pixels, and the search for the steps that hide a jump."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.solver import Analysis, Factor
from surfrec.evidence import differences, pick_cells
from surfrec.grid import Grid

_VALLEY, _STEEP = 0.06, 0.5  # radians of bend and of slope from which an edge may hide a jump
_LEADING, _CREASE = 2, 0.15  # rounds, and radians between neighbouring normals
_GRAZING = 0.01  # the least cosine between a normal and the line of sight
_SETTLED = 5e-4  # the mean move, in pixels, at which the search stops
_LEAST_WEIGHT, _ANCHOR = 1e-8, 1e-12  # these keep every piece in place


def mirror_evidence(normals: FloatArray) -> float:
    """From −1, if the normals integrate as they are, to 1, if they do only with x or y reversed.

    The two mixed derivatives of a surface are equal, so their signs should agree.
    """
    x, y, z = np.moveaxis(normals, -1, 0)
    down = (x[:-2] * z[2:] - x[2:] * z[:-2])[:, 1:-1]
    across = (y[:, 2:] * z[:, :-2] - y[:, :-2] * z[:, 2:])[1:-1]
    product = (down * across)[np.isfinite(down * across)]
    product = np.sign(product) * np.minimum(np.abs(product), np.quantile(np.abs(product), 0.8) if product.size else 0)
    return -float(product.sum() / (np.abs(product).sum() + 1e-9 * product.size + 1e-300))


class Steps:
    """The steps of a normal map: in height, or in log inverse depth times the focal length, in cells.

    Each pixel has a side toward each neighbour. Where the surface jumps, only one of two opposite
    sides holds, and `integrate` finds which by the bilateral weights of Cao et al. (2022).
    """

    def __init__(self, normals: FloatArray, grid: Grid) -> None:
        self.inside: BoolArray = np.isfinite(normals).all(axis=-1)  # type: ignore[assignment]
        self.cells = np.flatnonzero(self.inside)
        number = np.cumsum(self.inside, dtype=np.int32).reshape(grid.shape) - 1
        pairs: Any = [(np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:-1], np.s_[1:])]
        both = [self.inside[a] & self.inside[b] for a, b in pairs]
        self.first, self.second = (
            np.concatenate([number[pair[end]][kept] for pair, kept in zip(pairs, both, strict=True)]) for end in (0, 1)
        )
        self.axis = np.repeat(np.array([0, 1], np.int8), [np.count_nonzero(kept) for kept in both])  # across, down
        self._grid, row_column = grid, np.nonzero(self.inside)
        self._sight = (
            np.array([[0.0, 0, 1]])
            if grid.view is None
            else grid.view.rays(*grid.coordinates(*row_column)) * [-1, 1, 1]
        )
        self.focal = float(grid.view.matrix[0, 0] / grid.cell[0]) if grid.view else 1.0
        self._positions = np.column_stack(row_column).astype(np.int32)
        self.facing = np.maximum(np.sum(normals[self.inside] * self._sight, axis=1), _GRAZING)
        self._bend = np.linalg.norm(normals[self.inside][self.first] - normals[self.inside][self.second], axis=1)
        self.values = self.of(normals[self.inside])

    def of(self, normals: FloatArray) -> FloatArray:
        """The steps that these normals, one per cell inside, imply by the trapezoid rule."""
        return (self._tangent(normals[self.first]) + self._tangent(normals[self.second])) / 2

    def on_arcs(self, normals: FloatArray) -> FloatArray:
        """The steps if each were a circular arc. Where the two rules differ, pixels are too coarse to tell."""
        return self._tangent((normals[self.first] + normals[self.second]) / 2)

    def hidden_jumps(self, normals: FloatArray) -> FloatArray:
        """Per step, from −1 to 1: how much it looks like an occluding edge that pixels have blurred.

        There a steep slope ends in a sharp valley, and a jump could only go on in that slope's direction.
        """
        before, after = (np.arctan(self._tangent(normals[end])) for end in (self.first, self.second))
        steeper = np.where(np.abs(before) > np.abs(after), before, after)
        return np.sign(steeper) * (after - before - _VALLEY).clip(0, 1) * (2 * (np.abs(steeper) - _STEEP)).clip(0, 1)

    def integrate(
        self, trust: FloatArray, rounds: int, sharpness: float, *, creases: bool = True
    ) -> tuple[FloatArray, FloatArray]:
        """The surface in the cells inside, and how far each step is taken for a jump, from 0 to 1.

        `sharpness` is Cao's k, per squared pixel of step. `seamless` keeps the surface without jumps.
        `creases` is for normals that are sharp enough to show where those are.
        """
        facing = self.facing[self.first], self.facing[self.second]
        near, far = (each**2 * trust[end] for each, end in zip(facing, (self.first, self.second), strict=True))
        forward, backward, jumping = np.full((3, len(near)), [[0.5], [0.5], [0.0]])
        surface = rise = np.zeros(len(near))
        for done in range(rounds):
            self.weights = forward * near + backward * far + _LEAST_WEIGHT
            if creases and done < _LEADING:  # at first the misfit is led to creases, where a jump can then be seen
                self.weights = self.weights / (1 + (self._bend / _CREASE) ** 4) + _LEAST_WEIGHT
            self._factor = Factor(self._analysis, np.append(self.weights, np.full(len(self.cells), _ANCHOR)))
            # A step that is given up keeps the size that it had, and so stops pulling.
            surface, before = self.solve(self.values + jumping * (rise - self.values)), surface
            rise = surface[self.second] - surface[self.first]
            if not done:
                self.seamless = surface
            if done > _LEADING and np.mean(np.abs(surface - before)) < _SETTLED:
                break
            excess = np.zeros((2, len(self.cells)))
            excess[self.axis, self.second] = (facing[1] * rise) ** 2
            excess[self.axis, self.first] -= (facing[0] * rise) ** 2
            ahead = 0.5 + 0.5 * np.tanh(0.5 * sharpness * excess)
            forward, backward = ahead[self.axis, self.first], 1 - ahead[self.axis, self.second]
            jumping = 0.5 + 0.5 * np.tanh(25 * (0.25 - (forward * near + backward * far) / (near + far)))
        return surface, jumping

    def solve(self, steps: FloatArray) -> FloatArray:
        """The surface of any steps, under the weights that `integrate` ended with."""
        flow, count = self.weights * steps, len(self.cells)
        return self._factor.solve(np.bincount(self.second, flow, count) - np.bincount(self.first, flow, count))

    def rows(self) -> sparse.csr_array:
        return differences(self.cells[self.first], self.cells[self.second], self._grid.size)

    def raster(self, values: FloatArray) -> FloatArray:
        full = np.full(self._grid.shape, np.nan)
        full[self.inside] = values
        return full

    def _tangent(self, normals: FloatArray) -> FloatArray:
        """The steps along planes with these normals, one per step."""
        if self._grid.view is None:
            width, height = self._grid.spacing
            along = np.where(self.axis == 0, -normals[:, 0], normals[:, 1] * height / width)
            return along / np.maximum(normals[:, 2], _GRAZING)
        before, after = (np.einsum("ij,ij->i", normals, self._sight[end]) for end in (self.first, self.second))
        return 2 * self.focal * (after - before) / np.maximum(after + before, 2 * _GRAZING)

    @cached_property
    def _analysis(self) -> Analysis:
        count = len(self.cells)
        return Analysis(
            sparse.vstack(
                [differences(self.first, self.second, count), pick_cells(np.arange(count), count)], format="csr"
            ),
            self._positions,
        )
