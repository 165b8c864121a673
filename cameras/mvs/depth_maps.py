"""Posed depth maps: what a camera must give to be fused into a solid, or onto a grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.error_model import Terms
from surfrec.exceptions import InputError
from surfrec.geometry.pinhole import Pinhole

if TYPE_CHECKING:
    from surfrec.cameras.adjustment.pose_error import PoseError
    from surfrec.cameras.mvs.kept_photographs import Photograph

# For each EXIF orientation, the way to the top of the picture, as steps to the right and down in the stored image.
_TO_THE_TOP: dict[int | None, tuple[int, int]] = {3: (0, 1), 4: (0, 1), 5: (-1, 0), 6: (-1, 0), 7: (1, 0), 8: (1, 0)}


class DepthMap(NamedTuple):
    """One view's depths, with NaN where unknown.

    `sigma` is the error that is independent between maps, and `correlated` the systematic error that all maps have.
    `colours` are 8-bit, cover the same view at any size, and have a fourth channel that is 0 for no data. A depth that
    `is_inferred` was not measured, as on a blank wall, and gives no support.
    """

    depth: FloatArray
    sigma: FloatArray
    correlated: FloatArray
    camera: Pinhole
    colours: np.ndarray | None
    is_inferred: BoolArray | None = None


class DepthMaps(NamedTuple):
    """All the maps of one camera. Each is made when it is asked for, so that they need not fit in memory.

    Attributes
    ----------
    make : takes an index, and returns that map or None.
    upright : whether the world's z is up.
    knows_noise : if not, the maps' sigmas are a guess, which shrinks if the maps agree better.
    is_blurred : each depth is an average over a matching window, so all maps miss the same fine relief.
    gains : by index, the factors on red, green and blue that even out the exposures.
    pose_error : how the poses may be wrong as a whole.
    error : what the user stated beyond that.
    sensor : whose bias `correlated` is, if it is one sensor's.
    orientations : by index, the EXIF orientation of a view that is not stored upright.
    photographs : makes those that a solid keeps for its texture.
    is_site : the views look down on a map, so nothing in them is mere surroundings.
    """

    make: Callable[[int], DepthMap | None]
    size: int
    name: str
    unit: str | None
    crs: Any = None
    upright: bool = False
    knows_noise: bool = True
    is_blurred: bool = False
    gains: Mapping[int, FloatArray] = {}
    pose_error: "PoseError | None" = None
    error: Terms = None
    sensor: str | None = None
    orientations: Mapping[int, int] = {}
    photographs: "Callable[[], list[Photograph]]" = list
    is_site: bool = False


class GivesDepthMaps(ABC):
    @abstractmethod
    def _depth_maps(self) -> DepthMaps:
        """Return this camera's maps."""


def as_held(pose: FloatArray, orientation: int | None) -> FloatArray:
    """Roll a camera's pose so that its −y is the top of the photograph, as an EXIF orientation shows that."""
    right, down = _TO_THE_TOP.get(orientation, (0, -1))
    roll = np.array([[-down, -right, 0, 0], [right, -down, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    return pose @ roll


def depth_maps_of(camera: object) -> DepthMaps:
    if not isinstance(camera, GivesDepthMaps):
        raise InputError(
            f"{type(camera).__name__} gives no posed depths, so it cannot add to a solid. "
            "Use cameras.MultiView, Depth or Stereo."
        )
    return camera._depth_maps()  # noqa: SLF001
