"""The arithmetic on each front. All matrices are column-major, and only lower triangles count.

A front with p pivots and b border nodes keeps a panel of p columns: L₁₁⁻¹ above the gain G = −F₂₁ F₁₁⁻¹.
With the inverse stored, every later step is a product, which BLAS does far faster than a solve.
A front is worked on in its slot of the `space`: first its b × b rest, which waits there for its parent or its
children, and then its p columns. `columns` says where each column of the front at hand would have its row 0.

The method is the multifrontal one of Duff and Reid (1983).
"""

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec.engine.solver.analysis import Rows, Tree
from surfrec.engine.solver.lapack import (
    LEFT,
    LOWER,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    dgemm,
    dlauum,
    dpotrf,
    dsymm,
    dsyrk,
    dtrmm,
    dtrtri,
)
from surfrec.engine.solver.panels import Panels, load_panel, store_panel

_SMALL = 24  # pivots; below this a plain loop beats LAPACK's Cholesky
_TINY = 1500  # pivots times nodes squared; below this plain loops do all of a front faster than BLAS is called
_at = np.uint64  # an index that cannot be negative needs no test for that, and so its loop vectorises


@kernel
def factor_fronts(
    begin: int,
    end: int,
    tree: Tree,
    rows: Rows,
    weights: FloatArray,
    panels: Panels,
    space: FloatArray,
    columns: IntArray,
) -> bool:
    """Factor a range of fronts. False if the matrix is not positive definite."""
    for front in range(begin, end):
        p, b, m, rest, own = _lay_out(tree, front, columns)
        for j in range(m):
            for k in range(_at(columns[j] + (j if j >= p else 0)), _at(columns[j] + m)):
                space[k] = 0.0
        _assemble(rows, front, weights, space, columns)
        for side in range(2 if tree.children[front, 0] >= 0 else 0):
            _add_child(tree, tree.children[front, side], space, columns)

        pivots, below, is_tiny = (space, own), (space, own + p), p * m * m < _TINY
        if p > _SMALL:
            if dpotrf((LOWER, p, pivots, m)) or dtrtri((LOWER, PLAIN, p, pivots, m)):
                return False
        elif not _eliminate(space, columns, p, m if is_tiny else p):
            return False
        if b and not is_tiny:
            dtrmm((RIGHT, LOWER, TRANSPOSED, PLAIN, b, p, 1.0, pivots, m, below, m))
            dsyrk((LOWER, PLAIN, b, p, -1.0, below, m, 1.0, (space, rest), b))
            dtrmm((RIGHT, LOWER, PLAIN, PLAIN, b, p, -1.0, pivots, m, below, m))
        store_panel(panels, tree.panel_start[front], p * m, space, own)
    return True


@subroutine
def _lay_out(tree: Tree, front: int, columns: IntArray) -> tuple[int, int, int, int, int]:
    """Fill in the `columns`. Return p, b, their sum, and where the rest and the p columns start."""
    p, b, rest = tree.pivot_start[front + 1] - tree.pivot_start[front], tree.borders.size[front], tree.slot[front]
    for j in range(p + b):
        columns[j] = rest + b * b + j * (p + b) if j < p else rest + (j - p) * b - p
    return p, b, p + b, rest, rest + b * b


@subroutine
def _eliminate(space: FloatArray, columns: IntArray, p: int, size: int) -> bool:
    """Turn the first `size` rows of a front into those of its panel and its rest, one pivot after another."""
    for j in range(p):
        own = columns[j]
        if not space[_at(own + j)] > 0:
            return False
        scale = space[_at(own + j)] = 1 / np.sqrt(space[_at(own + j)])
        for k in range(j):  # row j of the inverse is complete but for this factor
            space[_at(columns[k] + j)] *= scale
        for i in range(j + 1, size):
            entry = space[_at(own + i)] = space[_at(own + i)] * scale
            for k in range(j + 1, i + 1):
                space[_at(columns[k] + i)] -= entry * space[_at(own + k)]
        for i in range(j + 1, size):
            entry = space[_at(own + i)]
            for k in range(j):
                space[_at(columns[k] + i)] -= entry * space[_at(columns[k] + j)]
            space[_at(own + i)] = -entry * scale
    return True


@subroutine
def _assemble(rows: Rows, front: int, weights: FloatArray, space: FloatArray, columns: IntArray) -> None:
    front_start, by_front, indptr, place, data = rows
    for k in range(_at(front_start[front]), _at(front_start[front + 1])):
        row = by_front[k]
        first, stop, weight = _at(indptr[row]), _at(indptr[row + 1]), weights[row]
        for one in range(first, stop if weight else first):
            i, scaled = place[one], weight * data[one]
            for other in range(one, stop):
                j = place[other]
                space[_at(columns[_at(min(i, j))] + max(i, j))] += scaled * data[other]


@subroutine
def _add_child(tree: Tree, child: int, space: FloatArray, columns: IntArray) -> None:
    start, b, place = tree.borders.start[child], tree.borders.size[child], tree.borders.place_in_parent
    for j in range(b):
        own, in_parent = _at(tree.slot[child] + j * b - start), _at(columns[place[start + j]])
        for i in range(_at(start + j), _at(start + b)):
            space[in_parent + _at(place[i])] += space[own + i]


@kernel
def invert_fronts(
    begin: int,
    end: int,
    tree: Tree,
    rows: Rows,
    variances: FloatArray,
    panels: Panels,
    space: FloatArray,
    columns: IntArray,
) -> None:
    """Takahashi's recursion for the inverse Z: Z₂₁ = Z₂₂ G and Z₁₁ = F₁₁⁻¹ + Gᵀ Z₂₁, from the root down."""
    for front in range(end - 1, begin - 1, -1):
        p, b, m, rest, own = _lay_out(tree, front, columns)
        panel, first = load_panel(panels, tree.panel_start[front], p * m, space, own + p * m)
        is_tiny = p * m * m < _TINY
        if is_tiny:
            _times_gain(panel, first, p, m, space, columns)
        _invert_pivots(panel, first, p, m, m if is_tiny else p, space, own)
        if b and not is_tiny:
            gain, below = (panel, first + p), (space, own + p)
            dsymm((LEFT, LOWER, b, p, 1.0, (space, rest), b, gain, m, 0.0, below, m))
            dgemm((TRANSPOSED, PLAIN, p, p, b, 1.0, gain, m, below, m, 1.0, (space, own), m))
        _row_variances(rows, front, variances, space, columns)
        for side in range(2 if tree.children[front, 0] >= 0 else 0):
            _hand_to_child(tree, tree.children[front, side], space, columns)


@subroutine
def _times_gain(panel: FloatArray, first: int, p: int, m: int, space: FloatArray, columns: IntArray) -> None:
    """Work out Z₂₁."""
    for j in range(p):
        for i in range(p, m):
            total = 0.0
            for k in range(p, m):
                total += space[_at(columns[min(i, k)] + max(i, k))] * panel[_at(first + j * m + k)]
            space[_at(columns[j] + i)] = total


@subroutine
def _invert_pivots(panel: FloatArray, first: int, p: int, m: int, size: int, space: FloatArray, own: int) -> None:
    """Work out F₁₁⁻¹ = L₁₁⁻ᵀ L₁₁⁻¹, with zeros above its diagonal, and add Gᵀ Z₂₁ over the rows up to `size`."""
    for j in range(p):
        for i in range(p):
            total = panel[_at(first + j * m + i)]
            if p <= _SMALL and i >= j:
                total = 0.0
                for k in range(i, size):
                    other = panel[_at(first + j * m + k)] if k < p else space[_at(own + j * m + k)]
                    total += panel[_at(first + i * m + k)] * other
            space[_at(own + j * m + i)] = total
    if p > _SMALL:
        dlauum((LOWER, p, (space, own), m))


@subroutine
def _row_variances(rows: Rows, front: int, variances: FloatArray, space: FloatArray, columns: IntArray) -> None:
    front_start, by_front, indptr, place, data = rows
    for k in range(_at(front_start[front]), _at(front_start[front + 1])):
        row = by_front[k]
        first, stop, total = _at(indptr[row]), _at(indptr[row + 1]), 0.0
        for one in range(first, stop):
            i = place[one]
            half = 0.5 * data[one] * space[_at(columns[_at(i)] + i)]
            for other in range(first, one):
                j = place[other]
                half += data[other] * space[_at(columns[_at(min(i, j))] + max(i, j))]
            total += 2 * data[one] * half
        variances[row] = total


@subroutine
def _hand_to_child(tree: Tree, child: int, space: FloatArray, columns: IntArray) -> None:
    start, b, place = tree.borders.start[child], tree.borders.size[child], tree.borders.place_in_parent
    for j in range(b):
        own, in_parent = _at(tree.slot[child] + j * b - start), _at(columns[place[start + j]])
        for i in range(_at(start + j), _at(start + b)):
            space[own + i] = space[in_parent + _at(place[i])]
