"""A few windows of many data, on which the first rounds of learning take a fraction of the time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surfrec._arrays import IntArray
from surfrec.evidence import Evidence
from surfrec.source import Piece

# A power is then known to a few percent, which is less than it differs from one window of real ground to the next.
_WINDOWS, _DATA_IN_WINDOW = 10, 1600
_WORTHWHILE = 3  # times as many data as the windows hold
_FEW = 2000  # data, of which all are kept


def in_windows(pieces: Sequence[Piece], shape: tuple[int, int]) -> list[Piece] | None:
    """Return the evidence within some windows, or None if that would save little, or an offset needs all of it."""
    counts = [len(piece.evidence.values) for piece in pieces]
    if sum(counts) < _WORTHWHILE * _WINDOWS * _DATA_IN_WINDOW or any(piece.evidence.learn_offset for piece in pieces):
        return None
    return [
        piece
        if count <= _FEW
        else piece._replace(evidence=_only(piece.evidence, _rows_in_windows(piece.evidence, shape)))
        for piece, count in zip(pieces, counts, strict=True)
    ]


def _rows_in_windows(evidence: Evidence, shape: tuple[int, int]) -> IntArray:
    """Choose the rows in some square windows, taken at even steps through the data so that each datum is as likely."""
    row, column = np.divmod(evidence.rows.indices[evidence.rows.indptr[:-1].clip(max=evidence.rows.nnz - 1)], shape[1])
    side = max(round(usual_spacing(row, column) * _DATA_IN_WINDOW**0.5), 1)
    square = row // side * (shape[1] // side + 1) + column // side
    counted = np.cumsum(np.bincount(square))
    is_chosen = np.zeros(len(counted), bool)
    is_chosen[np.searchsorted(counted, (np.arange(_WINDOWS) + 0.5) / _WINDOWS * len(square))] = True
    return np.flatnonzero(is_chosen[square])


def usual_spacing(row: IntArray, column: IntArray) -> float:
    """Return the typical distance between data, in cells, over the area that they occupy."""
    side = max(4 * ((np.ptp(row) + 1.0) * (np.ptp(column) + 1.0) / len(row)) ** 0.5, 1)
    down, across = (((place - place.min()) / side).astype(np.int64) for place in (row, column))
    occupied = np.count_nonzero(np.bincount(down * (across.max() + 1) + across))
    return float(side * (occupied / len(row)) ** 0.5)


def _only(evidence: Evidence, rows: IntArray) -> Evidence:
    shifts = None if evidence.shifts is None else evidence.shifts[rows]
    values, noise = evidence.values[rows], evidence.noise[rows]
    return replace(evidence, rows=evidence.rows[rows], values=values, noise=noise, shifts=shifts, jumps=None)
