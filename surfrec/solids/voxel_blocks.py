"""Sparse voxel blocks, as in voxel hashing (Nießner et al. 2013): only the blocks near the surface exist.

A place on the lattice is packed into one integer, its key. A set of blocks is the sorted array of their keys.
"""

import numpy as np

from surfrec._arrays import IntArray
from surfrec._jit import subroutine

SIDE = 4  # voxels, and a power of two
VOXELS = SIDE**3
WITHIN = np.indices((SIDE,) * 3).reshape(3, -1).T  # each voxel's place in its block
CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T
_WAYS = np.array([[-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, -1], [0, 0, 1]])
_BITS = 21
REACH = 2 ** (_BITS - 1)  # places lie nearer than this to the origin, along each axis
_STRIDES = np.array([2 ** (2 * _BITS), 2**_BITS, 1], np.int64)


def keys_of(places: IntArray) -> IntArray:
    """Return the keys of (..., 3) places."""
    return step_of(places) + step_of(np.full(3, REACH))


def step_of(offsets: IntArray) -> IntArray:
    """Return what (..., 3) offsets add to a key."""
    return offsets[..., 0] * _STRIDES[0] + offsets[..., 1] * _STRIDES[1] + offsets[..., 2]


def places_of(keys: IntArray) -> IntArray:
    return keys[..., None] // _STRIDES % 2**_BITS - REACH


def distinct(keys: IntArray) -> IntArray:
    """Return the same as `np.unique`, which takes several times as long since it hashes."""
    ordered = np.sort(keys, axis=None)
    return ordered[np.diff(ordered, prepend=-1) != 0]


def find(blocks: IntArray, keys: IntArray) -> IntArray:
    """Return where each key is among the blocks, or −1."""
    nearest = np.searchsorted(blocks, keys).clip(max=len(blocks) - 1)
    return np.where(blocks[nearest] == keys, nearest, -1)


def blocks_around(cells: IntArray) -> IntArray:
    """Return the blocks that reach two voxels or more beyond those half-sized ones."""
    first = distinct(keys_of((places_of(cells) - 1) // 2))
    return distinct(first[:, None] + step_of(CORNERS))


def voxel_places(blocks: IntArray) -> IntArray:
    """Return (blocks, VOXELS, 3)."""
    return SIDE * places_of(blocks)[:, None] + WITHIN


def padded_blocks(blocks: IntArray, chosen: IntArray | slice, low: int, high: int) -> IntArray:
    """Return (chosen, n, n, n): the number of each voxel from `low` to before `high`, counted from its block's first.

    A voxel's number is its place in the flat array of all blocks. Where there is no block it is negative.
    """
    within = np.moveaxis(np.mgrid[low:high, low:high, low:high], 0, -1)
    steps, which = np.unique(step_of(within // SIDE), return_inverse=True)
    neighbours = find(blocks, blocks[chosen][:, None] + steps).astype(np.int32)
    inner = ((within % SIDE) @ [SIDE**2, SIDE, 1]).astype(np.int32)
    return (neighbours * VOXELS)[:, which.reshape(inner.shape)] + inner


def blocks_beside(blocks: IntArray) -> IntArray:
    """Return (blocks, 6): the block on each side, or −1."""
    return find(blocks, blocks[:, None] + step_of(_WAYS)).astype(np.int32)


@subroutine
def next_voxel(beside: IntArray, number: int, way: int) -> int:
    """Return the number of the voxel on one of the six sides, or −1. `beside` is what `blocks_beside` returns."""
    stride = SIDE**2 if way < 2 else SIDE if way < 4 else 1
    step, at_edge = (stride, (SIDE - 1) * stride) if way & 1 else (-stride, 0)
    if number & (SIDE - 1) * stride != at_edge:
        return number + step
    block = beside[number // VOXELS, way]
    return -1 if block < 0 else block * VOXELS + number % VOXELS - (SIDE - 1) * step
