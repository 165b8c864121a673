"""Posed frames of a depth camera."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import as_floats, size_text
from surfrec.cameras._images import as_bytes, as_image, box_mean, local_range
from surfrec.cameras.posed.draping import DepthMap
from surfrec.cameras.posed.posed_camera import PosedCamera
from surfrec.errors import InputError
from surfrec.geometry.pinhole import Pinhole

USUAL_NOISE = 0.002  # metres at 1 m
_EDGE = 0.06  # of the depth, between neighbouring pixels; sensors smear depth across such a step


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
    noise : float
        The sigma in metres at 1 m, seen squarely. It grows with the square of the range, and with obliquity.
    bias : float
        The sensor's own error as a share of the range. No number of frames averages it away.
    confidence : sequence of array_like, optional
        A map for each frame, on any scale. Noise grows as it falls, and 0 is left out.
    colours : sequence of array_like, optional
        An image for each frame, for the texture.
    crs, upright, names, name
        As for `MultiView`.

    Examples
    --------
    >>> from surfrec import reconstruct
    >>> looking_down = Pinhole([[60, 0, 24], [0, 60, 24], [0, 0, 1]], np.diag([1, -1, -1, 1]))
    >>> floor = reconstruct(Depth([np.full((48, 48), 2000)], [looking_down], scale=1000, upright=True))
    >>> round(float(floor.at(0, 0).mean), 3)
    -2.0
    """

    def __init__(
        self,
        frames: Sequence[ArrayLike],
        cameras: Sequence[Pinhole],
        *,
        scale: float = 1.0,
        noise: float = USUAL_NOISE,
        bias: float = 0.004,
        confidence: Sequence[ArrayLike] | None = None,
        colours: Sequence[ArrayLike] | None = None,
        crs: Any = None,
        upright: bool = False,
        names: Sequence[str] | None = None,
        name: str = "depth frames",
    ) -> None:
        if not len(frames) or any(
            len(each) != len(frames) for each in (cameras, confidence, colours) if each is not None
        ):
            raise InputError(
                f"{name}: each of the {len(frames)} frames needs one pose, and one confidence map or colour image "
                "if any has."
            )
        if not (scale > 0 and noise > 0 and bias >= 0):
            raise InputError(f"{name}: the scale and the noise must be positive, and the bias zero or more.")
        super().__init__(len(frames), crs, upright, "m", name)
        self._frames, self._cameras, self._confidence, self._colours = frames, cameras, confidence, colours
        self._scale, self._noise, self._bias = scale, noise, bias
        self._names = list(names or (f"frame {k}" for k in range(len(frames))))

    def _depth_map(self, index: int) -> DepthMap | None:
        stored, camera, name = self._frames[index], self._cameras[index], self._names[index]
        depth = as_image(stored, name)
        if depth.shape[2] != 1:
            raise InputError(f"{name}: it is a colour picture, not depth. Give the 16-bit frames.")
        depth, saturated = depth[..., 0], 65535 if np.asarray(stored).dtype == np.uint16 else np.inf
        valid = (depth > 0) & (depth < saturated)
        trust = self._trust(index, depth.shape)
        logs = np.log(np.where(valid, depth, np.float32(1e-3)))
        valid &= (local_range(logs, 1) < 2 * _EDGE) & (trust > 0)
        if not valid.any():
            return None
        depth = np.where(valid, depth / np.float32(self._scale), np.nan)
        slopes = (box_mean(np.where(valid, each, 0), 2) * camera.matrix[0, 0] for each in np.gradient(logs))
        obliquity = np.sqrt(1 + sum(np.minimum(each**2, 25) for each in slopes))  # one over the cosine
        sigma = self._noise * np.maximum(depth, 0.5) ** 2 * obliquity / np.sqrt(np.maximum(trust, 1e-3))
        colours = None if self._colours is None else as_bytes(as_image(self._colours[index], name))
        return DepthMap(depth, sigma.astype(np.float32), self._bias * depth, camera, colours)

    def _trust(self, index: int, shape: tuple[int, ...]) -> Any:
        if self._confidence is None:
            return np.float32(1)
        confidence = np.nan_to_num(np.atleast_3d(as_floats(self._confidence[index], "confidence", np.float32))[..., 0])
        if confidence.shape != shape:
            raise InputError(
                f"{self._names[index]} is {size_text(shape)}, but its confidence is {size_text(confidence.shape)}."
            )
        return confidence / (confidence.max() or 1)
