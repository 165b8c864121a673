"""Move knowledge to another basis: between pyramids on one lattice, or onto fewer nodes.

The first is exact, and serves a grid that grows, or a scene and a tile. The second pools the data on the nodes that
stay, since exact marginalization would make the information matrix Λ dense.
"""

from dataclasses import replace
from itertools import starmap, zip_longest

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, IntArray
from surfrec.engine.basis.ancestors import parts, pass_up
from surfrec.engine.basis.node_rows import owners
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group
from surfrec.engine.knowledge.knowledge import Knowledge


def common_nodes(source: Pyramid, target: Pyramid) -> tuple[IntArray, IntArray]:
    """Return the numbers, in each pyramid, of the nodes that both have."""
    in_source: list[IntArray] = []
    in_target: list[IntArray] = []
    for level in range(min(source.depth, target.depth)):
        pairs = zip(source.axes[level], target.axes[level], strict=True)
        down, across = (np.intersect1d(one.indices, other.indices, assume_unique=True) for one, other in pairs)
        for pyramid, numbers in ((source, in_source), (target, in_target)):
            rows, columns = pyramid.axes[level]
            within_level = (down[:, None] - rows.first) * columns.size + across - columns.first
            numbers.append(pyramid.starts[level] + within_level.ravel())
    return np.concatenate(in_source), np.concatenate(in_target)


def carry(source: Knowledge, target: Knowledge, owned: BoolArray | None = None) -> Knowledge:
    """Add the source's knowledge to the target's, on the nodes that both have.

    Nothing is lost if the target has them all. `owned` limits it to some of the source's nodes. The target
    has no groups, or the same ones as the source.
    """
    old, new = source.model, target.model
    move = _Move(old.pyramid, new.pyramid, owned)
    pyramid = replace(new.pyramid, cuts=move.optional_nodes(old.pyramid.cuts, new.pyramid.cuts))
    roughness = move.optional_nodes(old.roughness_steps, new.roughness_steps)
    layers = {name: move.cells(layer, target.layers.get(name), np.nan) for name, layer in source.layers.items()}
    return replace(
        target,
        model=Model(pyramid, new.power, roughness, max(old.jump, new.jump)),
        data=target.data + move.data(source.data),
        support=move.cells(source.support, target.support, 0),
        layers={**target.layers, **layers},
        groups=tuple(starmap(move.group, zip_longest(source.groups, target.groups))),
        is_migrated=source.is_migrated,
    )


class _Move:
    """Writes values over a source pyramid into their places in a target, over what the target has there."""

    def __init__(self, source: Pyramid, target: Pyramid, owned: BoolArray | None) -> None:
        self._source, self._target = source, target
        self._owned = np.ones(source.size, bool) if owned is None else owned
        in_source, in_target = common_nodes(source, target)
        self._place = np.full(source.size, -1)
        self._place[in_source] = in_target
        self._moved = in_source[self._owned[in_source]]

    def nodes(self, values: np.ndarray, beneath: np.ndarray | None = None) -> np.ndarray:
        merged = np.zeros(self._target.size, values.dtype) if beneath is None else beneath.copy()
        merged[self._place[self._moved]] = values[self._moved]
        return merged

    def optional_nodes(self, values: np.ndarray | None, beneath: np.ndarray | None) -> np.ndarray | None:
        return beneath if values is None else self.nodes(values, beneath)

    def cells(self, raster: np.ndarray, beneath: np.ndarray | None, empty: float) -> np.ndarray:
        shape = (*self._target.shape, *raster.shape[2:])
        merged = np.full(shape, empty, raster.dtype) if beneath is None else beneath.copy()
        cells = self._moved[self._moved < self._source.cells]
        merged.reshape(self._target.cells, -1)[self._place[cells]] = raster.reshape(self._source.cells, -1)[cells]
        return merged

    def data(self, data: DataFactor) -> DataFactor:
        data = data if self._owned.all() else data.share_of(self._owned, self._source.cells)
        (first, second), has_place = data.pairs, self._place >= 0
        kept = has_place[first] & has_place[second]
        ends = (self._place[first[kept]], self._place[second[kept]])
        links = sparse.csr_array((data.off_diagonal.data[kept], ends), (self._target.size,) * 2)
        sums, information = np.zeros((2, self._target.size))
        sums[self._place[has_place]] = data.row_sums[has_place]
        information[self._place[has_place]] = data.information_vector[has_place]
        return DataFactor(sums, links, information)

    def group(self, group: Group, beneath: Group | None) -> Group:
        data, earlier = self.data(group.data), beneath.rasters if beneath else {}
        moved = group.with_rasters(lambda name, raster: self.cells(raster, earlier.get(name), 0))
        return replace(moved, data=data + beneath.data if beneath else data)


def pool_data(data: DataFactor, model: Model, basis: BoolArray) -> DataFactor:
    """Return Λ on a smaller basis: a weight for each node, and the weights of slopes between neighbours. η is zero.

    A dropped node's weight w passes to its parents as w / (1 + w · variance), since its own detail acts as noise on
    them. Levels are dropped in turn, so the detail that neighbours have in common is counted once.
    """
    pyramid = model.pyramid
    sums = np.maximum(data.row_sums, 0)
    parents = parts(pyramid.parents)
    for level in range(pyramid.depth):
        span = slice(*pyramid.starts[level : level + 2])
        dropped = ~basis[span] & (sums[span] > 0)
        if dropped.any():
            fraction = np.zeros(pyramid.size)
            fraction[span] = dropped / (1 + sums[span] * model.variance[span])
            pass_up(parents, fraction, sums)
    return DataFactor(sums * basis, pool_links(data, pyramid, basis), np.zeros(pyramid.size))


def pool_links(data: DataFactor, pyramid: Pyramid, basis: BoolArray) -> sparse.csr_array:
    """Return Λ's off-diagonal entries on a smaller basis. Only those of slopes are kept; averages count by row sums."""
    shape = (pyramid.size, pyramid.size)
    if not data.off_diagonal.nnz:
        return sparse.csr_array(shape)
    first, second = data.pairs
    level = pyramid.per_node(np.arange(pyramid.depth, dtype=np.int8))
    level[-1] += 1  # the last node is the root, which lies one level above the coarsest grid
    # Differences give negative off-diagonal entries, which outweigh a node's positive ones.
    is_sloped = data.off_diagonal.sum(axis=0) + data.off_diagonal.sum(axis=1) < 0
    is_slope = (data.off_diagonal.data < 0) & (level[first] == level[second]) & is_sloped[first]
    if not is_slope.any():
        return sparse.csr_array(shape)
    first, second, conductance = first[is_slope], second[is_slope], -data.off_diagonal.data[is_slope]

    # A step between two kept nodes spans several finer steps in series, which weakens it in proportion.
    owner = owners(pyramid, basis)
    length = (2.0 ** (level[owner[first]] - level[first]) + 2.0 ** (level[owner[second]] - level[second])) / 2
    first, second = owner[first], owner[second]
    apart = first != second
    pairs = np.minimum(first, second)[apart], np.maximum(first, second)[apart]
    return sparse.csr_array((-(conductance / length)[apart], pairs), shape)
