"""How a scene is cut into tiles: their size from the memory, and their overlap from the decay of the filter's gain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surfrec.camera import Camera
from surfrec.cameras import Heights, Points
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.error_groups import MAX_FIELDS, Group
from surfrec.error_model import Field, SourceError, as_terms
from surfrec.exceptions import option, warn
from surfrec.grid import Grid
from surfrec.priors import Prior
from surfrec.tiles.layout import Tiling

_BYTES_AT_REST = 4e8
_BYTES_FOR_FIELDS = (600, 3000, 8000)  # more for each cell with 0, 1 or 2 error fields: peaks, rounded up
_BYTES_BESIDE_POINTS, _FEW_POINTS = 1200, 10_000  # likewise, with a field that only so few points show
_COARSE_NODES = 200_000
_BEST_SIDE = 768  # cells; in larger tiles the factor costs more than the overlap saves
# tiles that the memory is planned for. It is not the number of cores, since the size affects the result
_PLANNED_AT_ONCE = 2
_FOR_RASTERS = 0.3  # the fraction of a tile's memory that stays when its nodes go
_SPARE = 1.2  # on the memory of a tile
_TOLERANCE = 1e-3  # the fraction of the gain that may lie beyond the overlap


@dataclass(frozen=True)
class Settings:
    """The arguments of `reconstruct_in_tiles` that say how to run."""

    side: int | None = None
    gigabytes: float = 3.0
    bit_price: float | None = None
    resume: str | None = None


class Needs(NamedTuple):
    """What the data ask of a tile: memory for each cell, and room to be shifted in.

    `is_coarsened_first` says that all tiles drop nodes before any is solved, and so tell what their solve will take.
    """

    cell_bytes: float
    shift_cells: int
    is_coarsened_first: bool = False


def stated_of(camera: Camera) -> list[SourceError]:
    """Return what a camera's `error` states, with a stand-in of the same cost for each `Field` and `Mode`."""
    terms = as_terms(camera.error)
    return [
        term if isinstance(term, SourceError) else SourceError(sigma=1.0 * isinstance(term, Field)) for term in terms
    ]


def bytes_per_cell(cameras: Sequence[Camera], earlier: Sequence[Group] = (), added: SourceError | None = None) -> float:
    """Return what a solve takes with an earlier result's groups, and with an error that its data are to get.

    An earlier camera's field costs little beside a few points, and nothing beside more images, which join its group.
    """
    errors = [error for camera in cameras for error in stated_of(camera)]
    errors += [group.stated for group in earlier] + ([added] if added else [])
    fields = sum(error.sigma != 0 for error in errors)
    mapped = sum(group.field_sigma is not None for group in earlier)
    if mapped > 1 or any(isinstance(camera, Heights) or _has_many_points(camera) for camera in cameras):
        fields += mapped
    least = _BYTES_BESIDE_POINTS if mapped and any(isinstance(camera, Points) for camera in cameras) else 0
    of_errors = max(_BYTES_FOR_FIELDS[min(fields, MAX_FIELDS)], least) if errors else 0
    return max(camera.bytes_per_cell for camera in cameras) + of_errors


def _has_many_points(camera: Camera) -> bool:
    return isinstance(camera, Points) and len(camera.positions[0]) > _FEW_POINTS


def fits_in_memory(grid: Grid, cell_bytes: float, gigabytes: float) -> bool:
    return grid.size <= 64**2 or grid.size * cell_bytes + _BYTES_AT_REST <= gigabytes * 1e9


def cut_into_tiles(
    grid: Grid,
    prior: Prior,
    model: Model,
    noise: float,
    needs: Needs,
    settings: Settings,
    *,
    learned: bool,
) -> Tiling:
    """Choose the coarse level and the overlap and, unless it is given, the side of a tile that fits in memory."""
    sizes = [down.size * across.size for down, across in model.pyramid.axes]
    level = next((k for k in range(2, len(sizes)) if sizes[k] <= _COARSE_NODES), len(sizes) - 1)
    overlap = 4 * 2**level + max(2 * _gain_reach(prior, grid, noise), 16) + needs.shift_cells
    side = settings.side
    if not side:
        largest_window = (
            _cells_in_memory(needs, settings) / (1 if needs.is_coarsened_first else _PLANNED_AT_ONCE)
        ) ** 0.5
        side = int(np.clip(largest_window - 2 * overlap, 64, max(_BEST_SIDE, 6 * overlap)))
    tiling = Tiling(grid, prior, model, side, overlap, level, learned)
    needed = (tiling.window_cells * needs.cell_bytes + _BYTES_AT_REST) / 1e9
    if not settings.side and needed > settings.gigabytes:
        warn(
            f"the smallest tile that estimates these data and their errors needs about {needed:.2g} GB, which is more "
            f"than the {settings.gigabytes:g} GB of {option('memory')}. It is used all the same. Larger cells would "
            "need less."
        )
    return tiling


def tiles_in_memory(tiling: Tiling, needs: Needs, settings: Settings) -> float:
    """Return how many tiles fit in memory together, if they keep a node in every cell."""
    return _cells_in_memory(needs, settings) / tiling.window_cells


def tiles_at_once(in_memory: float, fraction_kept: float) -> int:
    """Return how many fit that keep at most this fraction of their nodes. Further cores stay idle."""
    return max(int(in_memory / (_FOR_RASTERS + (1 - _FOR_RASTERS) * min(fraction_kept, 1)) + 0.01), 1)


def _cells_in_memory(needs: Needs, settings: Settings) -> float:
    return max(settings.gigabytes * 1e9 - _BYTES_AT_REST, 0) / needs.cell_bytes / _SPARE


def _gain_reach(prior: Prior, grid: Grid, noise: float) -> int:
    """Return how many cells away a measurement matters. The computed gain need not fall exponentially."""
    from scipy import fft

    from surfrec.lines._locality import tail_reach
    from surfrec.lines._spectra import cell_power, frequencies

    power = cell_power(prior, np.zeros(1), frequencies(256), grid.spacing)
    return min(tail_reach(fft.dct(power / (power + noise**2), type=1), _TOLERANCE), 48)
