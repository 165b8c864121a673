"""The differences between a group and the reference, where both have data.

Both are known only by their Λ and η, so the order in which they came does not matter. `ModeDifferences` gives what the
differences between two groups show of their modes, before those groups are merged.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray, enclosed
from surfrec.engine.coregistration.coverage import Part, Parts
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group, Modes, cells_per_ground_unit, ground_positions, main_level
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.error_covariance import Differences, Kernel
from surfrec.engine.posterior.sparse_system import Solution
from surfrec.error_model import PLANE
from surfrec.estimate import Estimate
from surfrec.grid import Grid

MAX_PLACES = 600
_CLUSTER = 5  # neighbours that are kept together when a dense reference is decimated, to show the short lags
_MAX_RELATIVE_VARIANCE = 25.0  # times the usual variance of a difference; such places lie in the source's voids
_USUAL_FIELD = 0.05  # of the relief, in a map of unknown scale; single-image networks err by about as much

Anchors = Mapping[int, Modes]  # groups that stand in for the reference, by their index


class _Places(NamedTuple):
    """Where both were measured. The first axis of each array runs over the places."""

    cells: FloatArray  # rows and columns of the part
    ground: FloatArray  # east and north of the group's pivot
    difference: FloatArray
    variance: FloatArray
    named_modes: FloatArray
    field_sigmas: FloatArray  # of the mapped fields of the group, and of those that stand in for the reference

    def taken(self, which: np.ndarray | slice) -> "_Places":
        return _Places(*(array[which] for array in self))


class _Alone(NamedTuple):
    """The surface that a group alone gives on one part, and a sample of the places where the reference meets it."""

    name: str
    mean: Callable[[], FloatArray]
    spline: Callable[[], FloatArray]
    to_cells: FloatArray
    cell: float
    corners: FloatArray  # of the group's data, on the ground
    place_count: int
    places: _Places


class Comparison:
    """The surface that a group alone gives, at the nodes that the reference measured.

    Attributes
    ----------
    differences : that surface minus the reference.
    is_complete : whether they are those of every such node, and not of a sample.
    is_blurred : whether the other data are from images. Matching blurs fine relief, so they cannot judge that.
    """

    def __init__(self, parts: Parts, alone: Sequence[_Alone], group: Group, mapped: Sequence[Group]) -> None:
        self._parts, self._means = parts, {each.name: each.mean for each in alone}
        self._met = _sampled_across_parts([each for each in alone if each.place_count], _variance_limit(group))
        places = _Places(*map(np.concatenate, zip(*(each.places for each in self._met), strict=True)))
        self.is_complete = sum(each.place_count for each in alone) <= MAX_PLACES
        self.is_blurred = any(each is not group for each in mapped)
        usual = float(places.variance.min() if mapped else places.variance.mean())
        known = np.diag(places.variance - usual) * bool(mapped)
        for each, sigma in zip(mapped, places.field_sigmas.T, strict=True):
            assert each.field_correlation is not None
            kernel = Kernel(each.field_correlation.smoothness, each.field_correlation.length)
            known += np.outer(sigma, sigma) * kernel.correlation(places.ground)
        self.differences = Differences(
            places=places.ground,
            values=places.difference,
            noise_variance=usual,
            known_covariance=known,
            usual_spread=_USUAL_FIELD * group.scaling.spread * (group.stated.scale is None),
            named_modes=places.named_modes,
            cell=float(np.median([each.cell for each in alone])),
            extent=float(np.ptp(np.vstack([each.corners for each in alone]), axis=0).max()),
        )

    @classmethod
    def of(cls, parts: Parts, index: int, anchors: Anchors | None = None) -> "Comparison | None":
        """Compare a group with the reference, or else with `anchors`. Return None if they do not overlap."""
        alone = list(filter(None, parts.each(lambda part: _solve_alone(parts, part, index, anchors))))
        groups = parts.groups
        mapped = [groups[each] for each in (index, *(anchors or ())) if groups[each].field_sigma is not None]
        return cls(parts, alone, groups[index], mapped) if any(each.place_count for each in alone) else None

    def mean_in(self, part: Part) -> FloatArray | None:
        """Return the nodes of that surface, or None for a part without any of the group's heights."""
        return self._means[part.name]() if part.name in self._means else None

    def values_if_moved(self, moves: FloatArray) -> FloatArray:
        """Return (moves, places): the differences, had the source been found to lie so far east and north."""
        from scipy import ndimage

        changes = []
        for each in self._met:
            spline, steps = each.spline(), np.vstack([[0, 0], moves]) @ each.to_cells.T
            at = (each.places.cells + steps[:, None]).clip(0, np.subtract(spline.shape, 1))
            heights = ndimage.map_coordinates(spline, np.moveaxis(at, -1, 0), mode="mirror", prefilter=False)
            changes.append(heights[1:] - heights[0])
        return self.differences.values + np.hstack(changes)

    def differences_if_moved(self, move: FloatArray) -> Differences:
        return replace(self.differences, values=self.values_if_moved(move[None])[0])

    def differences_near(self, move: FloatArray, reach: float, sigma: float) -> Differences:
        """Return them with the shift as two more modes of this `sigma`, from slopes within a `reach` of a move."""
        east, north, west, south, at = self.values_if_moved(
            move + reach * np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [0, 0]])
        )
        slopes = np.column_stack([east - west, north - south]) / (2 * reach)
        modes = np.column_stack([self.differences.named_modes, sigma * slopes])
        return replace(self.differences, values=at - slopes @ move, named_modes=modes)

    def read_if_moved(self, made_of: Callable[[Knowledge, FloatArray], FloatArray], move: FloatArray) -> FloatArray:
        """Return (layers, places). `made_of` takes a part's knowledge and that surface, and gives (layers, nodes)."""
        from scipy import ndimage

        met = {each.name: each for each in self._met}

        def read(part: Part) -> list[FloatArray]:
            if (each := met.get(part.name)) is None:
                return []
            at, pyramid = (each.places.cells + each.to_cells @ move).T, part.knowledge.model.pyramid
            layers = made_of(part.knowledge, each.mean())
            return [ndimage.map_coordinates(pyramid.level(layer, 0), at, mode="nearest") for layer in layers]

        return np.hstack([np.array(layers) for layers in self._parts.each(read) if layers])


def _solve_alone(parts: Parts, part: Part, index: int, anchors: Anchors | None) -> _Alone | None:
    from scipy import ndimage

    knowledge, group = part.knowledge, part.knowledge.groups[index]
    grid, pyramid = knowledge.grid, knowledge.model.pyramid
    if not group.data.row_sums.any():
        return None
    alone, covered = Solution.of(knowledge.model, group.data, grid.inside), _footprint(knowledge, group.data)
    stand_ins = [knowledge.groups[each].without_modes(grid, pyramid, modes) for each, modes in (anchors or {}).items()]
    places = _shared_places(part, group, stand_ins, alone, covered)

    half_cell = np.divide(grid.spacing, 2)
    on_ground = ground_positions(grid, pyramid, group.pivot)[:, : pyramid.cells][:, covered.ravel()]
    return _Alone(
        name=part.name,
        mean=parts.keep(alone.mean),
        spline=parts.keep(ndimage.spline_filter(pyramid.level(alone.mean, 0), mode="mirror")),
        to_cells=cells_per_ground_unit(grid),
        cell=pyramid.cell_sizes(grid.spacing[0])[main_level(group.data, pyramid)],
        corners=np.array([on_ground.min(axis=1) - half_cell, on_ground.max(axis=1) + half_cell]),
        place_count=len(places.difference),
        places=places.taken(_sample(len(places.difference))),
    )


def _shared_places(
    part: Part, group: Group, stand_ins: Sequence[Group], alone: Solution, covered: np.ndarray
) -> _Places:
    grid, pyramid = part.knowledge.grid, part.knowledge.model.pyramid
    reference = reduce(add, (each.data for each in stand_ins)) if stand_ins else part.knowledge.data
    nodes, positions = _measured_nodes(part.knowledge, reference)
    cells = tuple(np.rint(positions).astype(int).clip(0, np.subtract(grid.shape, 1)).T)
    variance = 1 / reference.row_sums[nodes]
    is_shared = covered[cells] & part.owned[nodes]
    if is_shared.any():
        variance += pyramid.level(alone.covariance.variance, 0)[cells]
        is_shared &= np.isfinite(variance)
    if is_shared.any():
        is_shared &= variance <= _variance_limit(group) * np.median(variance[is_shared])
    nodes, shapes = nodes[is_shared], group.mode_shapes(grid, pyramid)
    fractions = [1.0, *(each.data.row_sums[nodes] / reference.row_sums[nodes] for each in stand_ins)]
    field_sigmas = [
        fraction * each.field_sigma[cells][is_shared]
        for each, fraction in zip((group, *stand_ins), fractions, strict=True)
        if each.field_sigma is not None
    ]
    return _Places(
        cells=positions[is_shared],
        ground=ground_positions(grid, pyramid, group.pivot)[:, nodes].T,
        difference=-reference.gradient_at(alone.mean)[nodes] / reference.row_sums[nodes],
        variance=variance[is_shared],
        named_modes=np.array([shapes[name][nodes] for name in group.patterns])
        .reshape(len(group.patterns), len(nodes))
        .T
        * [group.mode_sigmas()[name] for name in group.patterns],
        field_sigmas=np.reshape(field_sigmas, (len(field_sigmas), len(nodes))).T,
    )


def _variance_limit(group: Group) -> float:
    """Return the limit on a difference's variance, over the median.

    A camera states each cell's sigma, so it has none.
    """
    return np.inf if group.is_camera else _MAX_RELATIVE_VARIANCE


def _measured_nodes(knowledge: Knowledge, data: DataFactor) -> tuple[IntArray, FloatArray]:
    """Return the nodes at which data measured heights, and (nodes, 2) their rows and columns in the grid."""
    pyramid = knowledge.model.pyramid
    level = main_level(data, pyramid)
    weights = pyramid.level(data.row_sums, level)
    rows, columns = np.nonzero(weights > 0)
    positions = np.column_stack([pyramid.centres(level, 0)[rows], pyramid.centres(level, 1)[columns]])
    return pyramid.starts[level] + rows * weights.shape[1] + columns, positions


def _footprint(knowledge: Knowledge, data: DataFactor) -> np.ndarray:
    """Mark the cells that lie among some data."""
    pyramid, main = knowledge.model.pyramid, main_level(data, knowledge.model.pyramid)
    # An adaptive basis holds heights on several levels. The other levels of points hold only their slopes.
    levels = (
        [main] if data.off_diagonal.nnz else [k for k in range(pyramid.depth) if pyramid.level(data.row_sums, k).any()]
    )
    covered = pyramid.level(data.row_sums, levels[-1]) > 0
    for level in reversed(range(levels[-1] + 1)):
        if level < levels[-1]:
            covered = covered[pyramid.stencil(level, 0).nearest][:, pyramid.stencil(level, 1).nearest]
        if level in levels:
            covered |= pyramid.level(data.row_sums, level) > 0
        if level == levels[0]:
            covered = enclosed(covered)
    return covered


def _sample(count: int) -> IntArray:
    """Choose among this many places, in such an order that any first few are a sample too."""
    rng = np.random.default_rng(0)
    if count <= 10 * MAX_PLACES:
        return rng.choice(count, min(count, MAX_PLACES), replace=False)
    firsts = rng.choice(count - 2**_CLUSTER, MAX_PLACES // _CLUSTER, replace=False)
    in_clusters = (firsts[:, None] + 2 ** np.arange(_CLUSTER) - 1).ravel()
    return in_clusters[np.sort(np.unique(in_clusters, return_index=True)[1])]


def _sampled_across_parts(met: Sequence[_Alone], relative_limit: float) -> list[_Alone]:
    """Sample each part in proportion to its places, and drop those far more uncertain than the scene's median."""
    counts = np.cumsum([0] + [each.place_count for each in met])
    fractions = np.diff(np.rint(counts * min(MAX_PLACES / counts[-1], 1))).astype(int)
    chosen = [each.places.taken(slice(fraction)) for each, fraction in zip(met, fractions, strict=True)]
    limit = relative_limit * np.median(np.concatenate([places.variance for places in chosen]))
    kept = (places.taken(places.variance <= limit) for places in chosen)
    return [each._replace(places=places) for each, places in zip(met, kept, strict=True) if len(places.variance)]


class ModeDifferences(NamedTuple):
    """What the differences between two sources show of their modes.

    Their two planes are split into the weighted mean, which no difference shows, and the difference of the two. That
    difference and all their other modes are the unknowns. Modes of one owner cancel, and stay as they are. Modes are
    listed as `Group.mode_shapes` has them, the first source's and then the second's.

    Attributes
    ----------
    pivot, offset, tilt : of the mean plane, which stays as uncertain as it was.
    taken_out : each source's modes, as far as the differences show them.
    root : (modes, unknowns). This times standard normals is what stays uncertain of those.
    """

    pivot: tuple[float, float]
    offset: float
    tilt: float
    taken_out: list[Modes]
    root: FloatArray

    @staticmethod
    def shared_names(members: Sequence[Group]) -> list[str]:
        return [name for name, owner in members[0].owners.items() if members[1].owners.get(name) == owner]

    @classmethod
    def of(cls, parts: Parts, pair: tuple[int, int]) -> "ModeDifferences":
        from scipy.linalg import block_diag

        members = [parts.groups[index] for index in pair]
        shared = cls.shared_names(members)
        sigmas = [{name: size * (name not in shared) for name, size in each.mode_sigmas().items()} for each in members]
        planes = [np.array([own[name] for name in PLANE]) for own in sigmas]
        pivot, of_mean, of_difference = _split_planes(members, planes, parts.grid)
        offset, *tilts = (
            members[0].mode_sigmas()[name] if name in shared else float(sigma)
            for name, sigma in zip(PLANE, of_mean, strict=True)
        )

        # Each mode of either source is a sum of unknowns whose prior is a standard normal.
        named = [np.diag(list(own.values()))[:, len(PLANE) :] for own in sigmas]
        on_planes = [
            np.pad(each, [(0, len(own) - len(PLANE)), (0, 0)]) for each, own in zip(of_difference, sigmas, strict=True)
        ]
        loadings = np.hstack([np.vstack(on_planes), block_diag(*named)])
        loadings = loadings[:, loadings.any(axis=0)]
        mean, root = _given_differences(parts, pair, loadings)

        found = iter(zip(loadings @ mean, np.linalg.norm(loadings @ root, axis=1), strict=True))
        estimates = [{name: Estimate(*map(float, next(found))) for name in own} for own in sigmas]
        taken_out: list[Modes] = [{name: each for name, each in own.items() if each.sigma} for own in estimates]
        return cls(pivot, offset, max(tilts), taken_out, loadings @ root)


def _split_planes(
    members: Sequence[Group], sigmas: Sequence[FloatArray], grid: Grid
) -> tuple[tuple[float, float], FloatArray, list[FloatArray]]:
    """Return a common pivot, the sigmas of the mean plane about it, and each plane's part of the difference."""
    pivots, offset_variances = np.array([each.pivot for each in members]), np.array([each[0] for each in sigmas]) ** 2
    pivot = np.average(pivots, axis=0, weights=offset_variances[::-1] + 1e-300)  # there offset and tilt are independent
    to_pivot = [np.eye(3) + np.outer([1, 0, 0], [0, *(pivot - own) * grid.spacing / grid.cell]) for own in pivots]
    first, second = (moving * own**2 @ moving.T for moving, own in zip(to_pivot, sigmas, strict=True))

    units = np.sqrt(np.diag(first + second)) + 1e-150  # offsets and slopes differ by many orders
    powers, directions = np.linalg.eigh((first + second) / np.outer(units, units))
    is_real = powers > 1e-12
    inverse_root = directions[:, is_real] / np.sqrt(powers[is_real]) / units[:, None]
    of_mean = np.sqrt(np.diag(first @ inverse_root @ inverse_root.T @ second).clip(0))
    of_difference = [
        np.linalg.solve(to_pivot[0], first @ inverse_root),
        -np.linalg.solve(to_pivot[1], second @ inverse_root),
    ]
    return (float(pivot[0]), float(pivot[1])), of_mean, of_difference


def _given_differences(parts: Parts, pair: tuple[int, int], loadings: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the mean of the unknowns, and a root of their covariance. Sources that do not overlap show nothing."""
    unknowns = loadings.shape[1]
    comparison = Comparison.of(parts, pair[0], {pair[1]: {}}) if unknowns else None
    if comparison is None:
        return np.zeros(unknowns), np.eye(unknowns)

    def signed_shapes(knowledge: Knowledge, _: FloatArray) -> FloatArray:
        own, other = (knowledge.groups[k].mode_shapes(knowledge.grid, knowledge.model.pyramid) for k in pair)
        return np.array([*own.values(), *(-shape for shape in other.values())])

    design = comparison.read_if_moved(signed_shapes, np.zeros(2)).T @ loadings
    differences = replace(comparison.differences, named_modes=np.empty((len(design), 0)))
    own, other = (parts.groups[index].prior for index in pair)
    covariance = differences.covariance_under(own._replace(offset=0.0, tilt=0.0)) + other.white**2 * np.eye(len(design))
    covariance += other.sigma**2 * Kernel(other.smoothness, other.length).correlation(differences.places)

    # The QR form keeps its digits under the wide priors of open modes.
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.column_stack([design, differences.values]))
    triangle = np.linalg.qr(np.vstack([white, np.eye(unknowns, unknowns + 1)])).R
    root = np.linalg.inv(triangle[:unknowns, :unknowns])
    return root @ triangle[:unknowns, unknowns], root
