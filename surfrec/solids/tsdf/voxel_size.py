"""Where a solid lies, and the size of its voxels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.cameras.adjustment.image_block import moved_poses, scale_of
from surfrec.cameras.mvs.depth_maps import DepthMap, DepthMaps, as_held
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import conversion
from surfrec.solids.tsdf.landmarks import Probe
from surfrec.solids.voxel_blocks import blocks_around, distinct, keys_of, places_of
from surfrec.solids.voxel_sums import Setting

_PER_PIXEL, _PER_SIGMA = 1.5, 2.0  # the least size of a voxel, in pixels and in sigmas; finer ones hold nothing more
# pixels: the least in a voxel that the user asks for, and the most in a default one
_MIN_PIXELS, _MAX_PIXELS = 0.5, 4.0
_BYTES_PER_BLOCK, _BYTES_IF_CLOSED = 11_000, 17_000  # with the work on its mesh, as measured on an open room
SUBJECT_RANGES = 2.0  # times the typical range; all that is further from every view is background
_MOSTLY_UPRIGHT, _ON_ITS_SIDE = 0.6, 0.7  # the length of the mean of the images' tops, and a row's cosine to that
_BYTES_BESIDE = 0.35e9  # for the program and a few views


class SeenCells(NamedTuple):
    """The half-sized blocks that views see: within the `SUBJECT_RANGES`, and with the background too."""

    subject: IntArray
    everything: IntArray


class Budget(NamedTuple):
    """The memory to stay within, and whether the mesh must be closed in it too."""

    gigabytes: float
    is_closed: bool

    @property
    def max_blocks(self) -> float:
        free = max(self.gigabytes * 1e9 - _BYTES_BESIDE, self.gigabytes * 1e9 / 4)
        return free / (_BYTES_IF_CLOSED if self.is_closed else _BYTES_PER_BLOCK)


def choose_setting(maps: DepthMaps, probes: Sequence[Probe], noise_scale: float, voxel: float | None) -> Setting:
    depth, pixel = np.median([(each.depth, each.pixel) for each in probes], axis=0).tolist()
    if voxel is None:
        sigma = noise_scale * np.percentile(np.concatenate([each.landmarks.sigma for each in probes]), 40)
        voxel = _rounded(np.clip(_PER_SIGMA * sigma, _PER_PIXEL * pixel, _MAX_PIXELS * pixel))
    elif voxel < _MIN_PIXELS * pixel:
        asked, voxel = voxel, _rounded(_MIN_PIXELS * pixel)
        warn(f"{maps.name}: a pixel covers {pixel:.2g}, so voxels of {asked:g} were coarsened to {voxel:g}.")

    axes = np.array([as_held(each.facets.camera.pose, maps.orientations.get(each.number))[:3, :3] for each in probes])
    up = np.eye(3)[2] if maps.upright else _way_up(axes)
    toward = -axes[:, :, 2].mean(axis=0)
    front = toward if np.linalg.norm(toward) > 0.4 else -axes[0, :, 2]  # views from all round cancel
    widths = [np.mean(each.facets.table.shape[:2]) / each.facets.camera.matrix[0, 0] for each in probes]
    return Setting(
        origin=np.median(np.concatenate([each.landmarks.points for each in probes]), axis=0),
        voxel=voxel,
        unit=maps.unit,
        crs=MapFrame.of(maps.crs).crs,
        up=up,
        front=front / np.linalg.norm(front),
        stations=np.array([each.facets.camera.centre for each in probes]),
        distance=depth,
        focal=depth / pixel,
        half_angle=float(np.arctan(np.median(widths) / 2)),
    )


def coarsened_to_fit(setting: Setting, cells: SeenCells, budget: Budget, name: str) -> tuple[Setting, IntArray]:
    """Return a setting in which the subject fits in memory, and the blocks. The background gets what is left."""

    def blocks_of(half_blocks: IntArray) -> IntArray:
        places = np.floor((places_of(half_blocks) + 0.5) * (setting.voxel / voxel)).astype(np.int64)
        return blocks_around(distinct(keys_of(places)))

    voxel, most = setting.voxel, max(budget.max_blocks, 64)
    while len(blocks := blocks_of(cells.subject)) > most:
        voxel = _rounded(voxel * max((len(blocks) / most) ** (1 / 3), 1.06))
    if voxel != setting.voxel:
        warn(
            f"{name}: voxels of {setting.voxel:g} would not fit in {budget.gigabytes:g} GB, so they were coarsened to "
            f"{voxel:g}. Raise {option('memory')} for finer ones."
        )
    if len(with_background := blocks_of(cells.everything)) <= most:
        return replace(setting, voxel=voxel), with_background
    warn(
        f"{name}: what was seen only from over {SUBJECT_RANGES:g} times the usual range was left out of the solid, as "
        f"it would not fit in {budget.gigabytes:g} GB. Raise {option('memory')} to keep it."
    )
    return replace(setting, voxel=voxel), blocks


def in_frame_of(maps: DepthMaps, setting: Setting) -> DepthMaps:
    """Return the maps in a solid's unit."""
    if not MapFrame.of(maps.crs).has_positions_of(MapFrame.of(setting.crs)):
        raise InputError(f"{maps.name}: the poses are in another CRS than the solid. Give poses in the solid's.")
    if (factor := conversion(maps.unit, setting.unit)) == 1:
        return maps

    return moved_maps(maps, np.diag([factor, factor, factor, 1]))


def moved_maps(maps: DepthMaps, similarity: FloatArray) -> DepthMaps:
    """Return the maps in the frame to which a 4×4 similarity transform leads."""
    scale = scale_of(similarity)

    def moved(index: int) -> DepthMap | None:
        if (view := maps.make(index)) is None:
            return None
        camera = replace(view.camera, pose=moved_poses(view.camera.pose, similarity))
        depth, sigma, correlated = (scale * each for each in (view.depth, view.sigma, view.correlated))
        return view._replace(depth=depth, sigma=sigma, correlated=correlated, camera=camera)

    return maps._replace(
        make=moved,
        pose_error=maps.pose_error and maps.pose_error.moved(similarity),
        photographs=lambda: [each.moved(similarity) for each in maps.photographs()],
    )


def _way_up(axes: FloatArray) -> FloatArray:
    """Estimate the vertical: people hold a camera level, so it is normal to all the images' rows, or else their top."""
    top = -axes[:, :, 1].mean(axis=0)
    if np.linalg.norm(top) > _MOSTLY_UPRIGHT:  # a phone that points down may tag a few of its pictures as turned
        axes = axes[np.abs(axes[:, :, 0] @ top) < _ON_ITS_SIDE * np.linalg.norm(top)]
    rows, top = axes[:, :, 0], -axes[:, :, 1].mean(axis=0)
    spread, directions = np.linalg.eigh(rows.T @ rows / len(rows))
    if spread[1] > 0.05:
        return directions[:, 0] * np.copysign(1, directions[:, 0] @ top)
    if np.linalg.norm(top) < 0.7:  # the camera lay on its side, and went round
        return directions[:, 2]
    return top / np.linalg.norm(top)


def _rounded(size: float) -> float:
    return float(f"{size:.2g}")
