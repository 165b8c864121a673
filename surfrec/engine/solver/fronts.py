"""The arithmetic on each front. All matrices are column-major, and only lower triangles count.

A front with p pivots and b border nodes keeps a panel of p columns: L₁₁⁻¹ above Y = F₂₁ F₁₁⁻¹.
With the inverse stored, every later step is a product, which BLAS does far faster than a solve.
"""

from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel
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

_SMALL = 24  # pivots; below this a plain loop beats LAPACK's Cholesky


@kernel
def _shape(tree: Tree, front: int) -> tuple[int, int, int]:
    p: Any = np.int64(tree.pivot_start[front + 1] - tree.pivot_start[front])
    b = tree.border_start[front + 1] - tree.border_start[front]
    return p, b, p + b


@kernel
def factor_fronts(
    begin: int, end: int, tree: Tree, rows: Rows, weights: FloatArray, panels: FloatArray, space: FloatArray
) -> bool:
    """Factor a range of fronts. False if the matrix is not positive definite."""
    status = np.zeros(1, np.int32)
    for front in range(begin, end):
        p, b, m = _shape(tree, front)
        square, panel = space[tree.slot[front] :], panels[tree.panel_start[front] :]
        for j in range(m):
            for k in range(np.uint64(j * m + j), np.uint64(j * m + m)):
                square[k] = 0.0
        _assemble(rows, front, weights, square, m)
        for side in range(2):
            if tree.children[front, side] >= 0:
                _add_child(tree, tree.children[front, side], space, square, m)
        if p == 0:
            continue
        if not _invert_cholesky(square, p, m, status):
            return False
        if b:
            below = square[p:]
            dtrmm((RIGHT, LOWER, TRANSPOSED, PLAIN, b, p, 1.0, square, m, below, m))
            dsyrk((LOWER, PLAIN, b, p, -1.0, below, m, 1.0, square[p * m + p :], m))
            dtrmm((RIGHT, LOWER, PLAIN, PLAIN, b, p, 1.0, square, m, below, m))
        for j in range(p):
            for k in range(np.uint64(j * m + j), np.uint64(j * m + m)):
                panel[k] = square[k]
    return True


@kernel
def _invert_cholesky(square: FloatArray, p: int, m: int, status: IntArray) -> bool:
    """Replace the leading block by the inverse of its Cholesky factor."""
    if p > _SMALL:
        dpotrf((LOWER, p, square, m, status))
        if status[0]:
            return False
        dtrtri((LOWER, PLAIN, p, square, m, status))
        return True
    a = np.uint64
    for j in range(p):
        if not square[a(j * m + j)] > 0:
            return False
        scale = 1 / np.sqrt(square[a(j * m + j)])
        square[a(j * m + j)] = scale
        for k in range(j):  # row j of the inverse is complete but for this factor
            square[a(k * m + j)] *= scale
        for i in range(j + 1, p):
            entry = square[a(j * m + i)] = square[a(j * m + i)] * scale
            for k in range(j + 1, i + 1):
                square[a(k * m + i)] -= entry * square[a(j * m + k)]
        for i in range(j + 1, p):
            entry = square[a(j * m + i)]
            for k in range(j):
                square[a(k * m + i)] -= entry * square[a(k * m + j)]
            square[a(j * m + i)] = -entry * scale
    return True


@kernel
def _assemble(rows: Rows, front: int, weights: FloatArray, square: FloatArray, m: int) -> None:
    for k in range(rows.front_start[front], rows.front_start[front + 1]):
        row = rows.by_front[k]
        if weights[row] != 0:
            first, stop = np.uint64(rows.indptr[row]), np.uint64(rows.indptr[row + 1])
            for one in range(first, stop):
                i, scaled = rows.place[one], weights[row] * rows.data[one]
                for other in range(one, stop):
                    j = rows.place[other]
                    square[np.uint64(min(i, j) * m + max(i, j))] += scaled * rows.data[other]


@kernel
def _add_child(tree: Tree, child: int, space: FloatArray, square: FloatArray, m: int) -> None:
    p, b, size = _shape(tree, child)
    place = tree.place_in_parent[tree.border_start[child] :]
    for j in range(b):
        source, target = np.uint64(tree.slot[child] + (p + j) * size + p), np.uint64(place[j] * m)
        for i in range(np.uint64(j), np.uint64(b)):
            square[target + np.uint64(place[i])] += space[source + i]


@kernel
def _take_from_parent(tree: Tree, front: int, space: FloatArray, square: FloatArray) -> None:
    p, b, m = _shape(tree, front)
    parent = tree.parent[front]
    size, place = _shape(tree, parent)[2], tree.place_in_parent[tree.border_start[front] :]
    for j in range(b):
        source, target = np.uint64(tree.slot[parent] + place[j] * size), np.uint64((p + j) * m + p)
        for i in range(np.uint64(j), np.uint64(b)):
            square[target + i] = space[source + np.uint64(place[i])]


@kernel
def invert_fronts(
    begin: int, end: int, tree: Tree, rows: Rows, panels: FloatArray, space: FloatArray, variances: FloatArray
) -> None:
    """Takahashi's recursion: Z₂₁ = −Z₂₂ Y and Z₁₁ = F₁₁⁻¹ − Yᵀ Z₂₁, from the root down."""
    status = np.zeros(1, np.int32)
    for front in range(end - 1, begin - 1, -1):
        p, b, m = _shape(tree, front)
        square, panel = space[tree.slot[front] :], panels[tree.panel_start[front] :]
        if b:
            _take_from_parent(tree, front, space, square)
        _invert_pivots(panel, square, p, m, status)
        if p and b:
            gain, below = panel[p:], square[p:]
            dsymm((LEFT, LOWER, b, p, -1.0, square[p * m + p :], m, gain, m, 0.0, below, m))
            dgemm((TRANSPOSED, PLAIN, p, p, b, -1.0, gain, m, below, m, 1.0, square, m))
        _row_variances(rows, front, square, m, variances)


@kernel
def _invert_pivots(panel: FloatArray, square: FloatArray, p: int, m: int, status: IntArray) -> None:
    """Put F₁₁⁻¹ = L₁₁⁻ᵀ L₁₁⁻¹ in the leading block, with zeros above its diagonal."""
    for j in range(p):
        for i in range(j):
            square[np.uint64(j * m + i)] = 0.0
        for i in range(j, p):
            if p > _SMALL:
                square[np.uint64(j * m + i)] = panel[np.uint64(j * m + i)]
                continue
            total = 0.0
            for k in range(i, p):
                total += panel[np.uint64(i * m + k)] * panel[np.uint64(j * m + k)]
            square[np.uint64(j * m + i)] = total
    if p > _SMALL:
        dlauum((LOWER, p, square, m, status))


@kernel
def _row_variances(rows: Rows, front: int, square: FloatArray, m: int, variances: FloatArray) -> None:
    for k in range(rows.front_start[front], rows.front_start[front + 1]):
        row = rows.by_front[k]
        first, stop, total = np.uint64(rows.indptr[row]), np.uint64(rows.indptr[row + 1]), 0.0
        for one in range(first, stop):
            i = rows.place[one]
            half = 0.5 * rows.data[one] * square[np.uint64(i * m + i)]
            for other in range(first, one):
                j = rows.place[other]
                half += rows.data[other] * square[np.uint64(min(i, j) * m + max(i, j))]
            total += 2 * rows.data[one] * half
        variances[row] = total


@kernel
def whiten(tree: Tree, panels: FloatArray, x: FloatArray, local: FloatArray) -> None:
    """x ← L⁻¹ x."""
    for front in range(len(tree.parent)):
        p, b, m = _shape(tree, front)
        own = x[tree.pivot_start[front] :]
        for i in range(m):
            local[i] = 0.0
        for j in range(p):
            column, value = np.uint64(tree.panel_start[front] + j * m), own[j]
            for i in range(np.uint64(j), np.uint64(m)):
                local[i] += panels[column + i] * value
        for j in range(p):
            own[j] = local[j]
        for i in range(b):
            x[tree.border[tree.border_start[front] + i]] -= local[p + i]


@kernel
def colour(tree: Tree, panels: FloatArray, x: FloatArray, local: FloatArray) -> None:
    """x ← L⁻ᵀ x."""
    for front in range(len(tree.parent) - 1, -1, -1):
        p, b, m = _shape(tree, front)
        own = x[tree.pivot_start[front] :]
        for j in range(p):
            local[j] = own[j]
        for i in range(b):
            local[p + i] = -x[tree.border[tree.border_start[front] + i]]
        for j in range(p):
            column, total = np.uint64(tree.panel_start[front] + j * m), 0.0
            for i in range(np.uint64(j), np.uint64(m)):
                total += panels[column + i] * local[i]
            own[j] = total
