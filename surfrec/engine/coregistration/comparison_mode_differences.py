"""What the differences between two sources show of their modes.

Their two planes are split into the weighted mean, which no difference shows, and the difference of the two. That
difference and all their other modes are the unknowns here. Modes of one owner cancel, and stay as they are.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.coregistration.comparison import Comparison
from surfrec.engine.coregistration.coverage_parts import Parts
from surfrec.engine.knowledge.error_groups import Group, Modes
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.error_covariance import Kernel
from surfrec.error_model import PLANE
from surfrec.estimate import Estimate
from surfrec.grid import Grid


class ModeDifferences(NamedTuple):
    """Modes are listed as `Group.mode_shapes` has them, the first source's and then the second's.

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
