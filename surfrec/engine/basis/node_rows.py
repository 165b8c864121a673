"""Turn rows over cells into short rows over nodes, and count what that leaves out as noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec.engine.basis.ancestors import Csr, lift
from surfrec.engine.basis.pyramid import FAR_SHIFT, HANGS_FAR, Links, Pyramid
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.observation_rows import Places

_SHORT = 4  # a row with more entries than (this + degree − 2)² attaches to a coarser level


class Attached(NamedTuple):
    rows: sparse.csr_array
    omitted: Callable[[Model], FloatArray | float]  # the variance that the rows cannot express


def attach(places: Places, model: Model) -> Attached:
    """Rewrite what is read of the cells as short rows over the nodes."""
    (rows, shifts), pyramid = places, model.pyramid
    rows = sparse.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], pyramid.size))
    if shifts is not None:
        return _between_centres(rows, shifts, pyramid)
    limit = (_SHORT + pyramid.degree - 2 + (rows.data.min(initial=0) < 0)) ** 2  # a slope spans one node more
    if _longest(rows) <= limit:
        return Attached(rows, lambda _: 0.0)
    lifted = rows
    for level in range(1, pyramid.depth):
        basis = pyramid.from_level(level)
        lifted = lift(lifted, pyramid.parents, basis, model.variance)[0]
        if _longest(lifted) <= limit:
            break
    return Attached(lifted, lambda model: lift(rows, pyramid.parents, basis, model.variance)[1])


def pool_on_basis(
    rows: sparse.csr_array, values: FloatArray, weights: FloatArray, model: Model, basis: BoolArray
) -> tuple[sparse.csr_array, FloatArray, FloatArray]:
    """Return rows, values and weights on a basis that lacks some of the rows' nodes.

    Neighbouring data have the same omitted detail. So those below one kept node are averaged, and that detail is added
    to their noise once (Aalto's discretization noise).
    """
    pyramid = model.pyramid
    anchor = rows.indices[rows.indptr[:-1]]
    alone = pyramid.size + np.arange(len(anchor))
    group = np.unique(np.where(basis[anchor], alone, owners(pyramid, basis)[anchor]), return_inverse=True)[1]
    fraction = weights / (1 + weights * model.variance[anchor])
    fraction /= np.bincount(group, fraction)[group]
    averaging = sparse.csr_array((fraction, (group, np.arange(len(group)))))
    pooled, omitted = lift(averaging @ rows, pyramid.parents, basis, model.variance)
    return pooled, averaging @ values, 1 / (np.bincount(group, fraction**2 / weights) + omitted)


def owners(pyramid: Pyramid, basis: BoolArray) -> IntArray:
    """For each node, itself if it is in the basis, or else the nearest ancestor that is."""
    owner = np.where(basis, np.arange(pyramid.size), pyramid.size - 1)
    for level in reversed(range(pyramid.depth - 1)):
        down, across = (pyramid.stencil(level, axis).nearest for axis in range(2))
        above = pyramid.level(owner, level + 1)[down][:, across]
        np.copyto(pyramid.level(owner, level), above, where=~pyramid.level(basis, level))
    return owner


def _longest(rows: sparse.csr_array) -> int:
    return int(np.diff(rows.indptr).max(initial=0))


def _between_centres(rows: sparse.csr_array, shifts: FloatArray, pyramid: Pyramid) -> Attached:
    """A point is its cell, plus the slope of the cell's parents times its shift from the centre."""
    cells = rows.indices
    cuts = np.zeros(pyramid.cells, np.uint16) if pyramid.cuts is None else pyramid.cuts
    near = pyramid.links(0)
    far = pyramid.links(0, far=True) if pyramid.may_hang_far else near
    room = len(cells) * (1 + near.down.parents.shape[1] * near.across.parents.shape[1])
    indptr, indices, data = np.zeros(len(cells) + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    _tilt_rows(
        near, far, cuts, np.asarray(cells, np.int32), np.ascontiguousarray(shifts, float), (indptr, indices, data)
    )
    tilted = sparse.csr_array((data[: indptr[-1]], indices[: indptr[-1]], indptr), rows.shape)
    tilted.sum_duplicates()
    distance = np.hypot(*shifts.T)

    def below_the_cell(model: Model) -> FloatArray:
        # Twice the variogram of what the parents' slope misses, taken as linear within a cell.
        scale = 2 * (1 + model.power[1] / (8 * model.power[0]))
        return scale * model.variance[cells] * distance

    return Attached(tilted, below_the_cell)


@kernel
def _tilt_rows(near: Links, far: Links, cuts: IntArray, cells: IntArray, shifts: FloatArray, rows: Csr) -> None:
    """Fill in each point's row: its cell, plus its parents' slope times its offset. Beside a jump there is no slope."""
    (indptr, indices, data), end = rows, 0
    for point in range(len(cells)):
        cut, (i, j) = cuts[cells[point]], divmod(cells[point], len(near.across.parents))
        down, across, first, width = far if cut & HANGS_FAR else near
        is_cut = (cut ^ HANGS_FAR) >> FAR_SHIFT if cut & HANGS_FAR else cut
        indices[end], data[end], end = cells[point], 1.0, end + 1
        for a in range(0 if is_cut else down.parents.shape[1]):
            for b in range(across.parents.shape[1]):
                tilt = shifts[point, 0] * down.slopes[i, a] * across.weights[j, b]
                tilt += shifts[point, 1] * down.weights[i, a] * across.slopes[j, b]
                if tilt:
                    indices[end], data[end] = first + down.parents[i, a] * width + across.parents[j, b], tilt
                    end += 1
        indptr[point + 1] = end
