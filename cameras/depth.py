"""Posed frames of a depth camera (RGB-D), whose noise grows with the square of the range and with obliquity."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import as_floats, size_text
from surfrec.cameras.adjustment.pose_checks import check_depth_frames, poses_of
from surfrec.cameras.image_filters import as_bytes, as_image, box_mean, local_extreme
from surfrec.cameras.mvs.depth_maps import DepthMap, DepthMaps
from surfrec.cameras.mvs.posed_camera import PosedCamera
from surfrec.cameras.mvs.view_summary import ViewSummary
from surfrec.error_model import Terms
from surfrec.exceptions import InputError
from surfrec.geometry.pinhole import Pinhole

# Set by hand.
_USUAL_NOISE = 0.002  # metres at 1 m
_MIN_NOISE_RANGE = 0.5  # metres, within which the noise no longer falls
_EDGE = 1.1275  # the ratio of the depths around a pixel at which it is dropped; sensors give flying pixels there
_SLOPE_RADIUS = 2  # pixels, over which slopes are averaged for the obliquity
_MAX_SLOPE = 5  # rise over run along each axis, at which the obliquity stops growing
_MIN_CONFIDENCE = 1e-3  # of the highest


class Depth(PosedCamera):
    """Posed frames of a depth camera: depth along the optical axis, with 0 or NaN where there is none.

    Parameters
    ----------
    frames : sequence of array_like
        A sequence that reads each frame when asked keeps them out of memory.
    cameras : sequence of Pinhole
        One for each, with its pose in metres.
    scale : float
        Stored values per metre.
    noise : float, optional
        The sigma in metres at 1 m, seen squarely. It grows with the square of the range, and with obliquity.
        By default it is 2 mm, but a `Solid` takes it from how well the frames agree.
    bias : float
        The sensor's own error as a fraction of the range. No number of frames averages it away.
    confidence : sequence of array_like, optional
        A map for each frame, on any scale. Noise grows as it falls, and 0 is left out.
    colours : sequence of array_like, optional
        An image for each frame, for the texture.
    crs, upright, names, name
        As for `MultiView`.
    error : SourceError, Field, Mode, or a sequence of those
        Systematic errors beyond those that the camera finds itself. Rasters are on its `grid`.
    sensor : str, optional
        Names the sensor whose `bias` this is. By default, all frames that state the same bias share it.
    check : bool
        Warn if some of the frames contradict each other, and name the mistake in the poses that explains it.

    Examples
    --------
    >>> from surfrec import reconstruct
    >>> looking_down = Pinhole([[60, 0, 24], [0, 60, 24], [0, 0, 1]], np.diag([1, -1, -1, 1]))
    >>> floor = reconstruct(Depth([np.full((48, 48), 2000)], [looking_down], scale=1000, upright=True))
    >>> round(float(floor.at(0, 0).mean), 3)
    -2.0
    """

    _sigma_model = "depth"

    def __init__(
        self,
        frames: Sequence[ArrayLike],
        cameras: Sequence[Pinhole],
        *,
        scale: float = 1.0,
        noise: float | None = None,
        bias: float = 0.004,
        confidence: Sequence[ArrayLike] | None = None,
        colours: Sequence[ArrayLike] | None = None,
        crs: Any = None,
        upright: bool = False,
        names: Sequence[str] | None = None,
        name: str = "depth frames",
        error: Terms = None,
        sensor: str | None = None,
        check: bool = True,
    ) -> None:
        self.error = error
        if not len(frames) or any(
            len(each) != len(frames) for each in (cameras, confidence, colours) if each is not None
        ):
            raise InputError(
                f"{name}: each of the {len(frames)} frames needs one pose, and one confidence map or colour image "
                "if any has."
            )
        if not (scale > 0 and (noise is None or noise > 0) and bias >= 0):
            raise InputError(f"{name}: the scale and the noise must be positive, and the bias zero or more.")
        super().__init__(len(frames), crs, upright, "m", name)
        self._frames, self._cameras, self._confidence, self._colours = frames, cameras, confidence, colours
        self._scale, self._noise, self._bias = scale, noise or _USUAL_NOISE, bias
        self._knows_noise = noise is not None
        self._sensor = sensor or f"the depth sensor with a bias of {bias:g}"
        self._names = list(names or (f"frame {k}" for k in range(len(frames))))
        self._needs_check = check

    def _check_poses(self) -> None:
        if self._needs_check:
            self._needs_check = False
            check_depth_frames(self._name, self._frames, self._cameras, poses_of(self._cameras), self._scale, None)

    def _summarize_views(self) -> dict[int, ViewSummary]:
        summaries = super()._summarize_views()
        self._check_poses()
        return summaries

    def _depth_map(self, index: int) -> DepthMap | None:
        """Return a frame whose sigma grows with obliquity, so that a slanted view has little weight."""
        if (view := self._along_rays(index)) is None:
            return None
        logs, focal = np.log(view.depth), view.camera.matrix[0, 0]
        slopes = (box_mean(np.nan_to_num(each), _SLOPE_RADIUS) * focal for each in np.gradient(logs))
        obliquity = np.sqrt(1 + sum(np.minimum(each**2, _MAX_SLOPE**2) for each in slopes))  # one over the cosine
        return view._replace(sigma=(view.sigma * obliquity).astype(np.float32))

    def _depth_maps(self) -> DepthMaps:
        self._check_poses()
        gains = {} if self._colours is None else self._gains
        return super()._depth_maps()._replace(make=self._along_rays, knows_noise=self._knows_noise, gains=gains)

    def _along_rays(self, index: int) -> DepthMap | None:
        """Return a frame with the sigma that it has where it sees the surface squarely."""
        stored, name = self._frames[index], self._names[index]
        image = as_image(stored, name)
        if image.shape[2] != 1:
            raise InputError(f"{name}: it is a colour picture, not depth. Give the 16-bit frames.")
        values, saturated = image[..., 0], 65535 if np.asarray(stored).dtype == np.uint16 else np.inf
        relative_confidence = self._relative_confidence(index, values.shape)
        values[~(values > 0) | (values >= saturated)] = 0
        valid = local_extreme(values, 1, np.maximum) < _EDGE * local_extreme(values, 1, np.minimum)
        if self._confidence is not None:
            valid &= relative_confidence > 0
        if not valid.any():
            return None
        depth = np.where(valid, values / np.float32(self._scale), np.float32(np.nan))
        sigma = np.maximum(depth, _MIN_NOISE_RANGE) ** 2 * (
            np.float32(self._noise) / np.sqrt(np.maximum(relative_confidence, _MIN_CONFIDENCE))
        )
        colours = None if self._colours is None else as_bytes(as_image(self._colours[index], name))
        return DepthMap(depth, sigma, self._bias * depth, self._cameras[index], colours)

    def _relative_confidence(self, index: int, shape: tuple[int, ...]) -> Any:
        if self._confidence is None:
            return np.float32(1)
        confidence = np.nan_to_num(np.atleast_3d(as_floats(self._confidence[index], "confidence", np.float32))[..., 0])
        if confidence.shape != shape:
            raise InputError(
                f"{self._names[index]} is {size_text(shape)}, but its confidence is {size_text(confidence.shape)}."
            )
        return confidence / (confidence.max() or 1)
