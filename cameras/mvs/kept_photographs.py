"""The photographs that a result keeps, so that a mesh of any size can be given their texture later."""

import io
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.image_block import moved_poses, scale_of
from surfrec.cameras.mvs.depth_maps import DepthMap
from surfrec.geometry.pinhole import Pinhole

# Set by hand.
_QUALITY = 90  # of the JPEG
_DEPTH_SIDE = 320  # pixels along the longer side, about
_BESIDE = 1.3  # times the way from the optical axis to the furthest corner, beyond which nothing is projected
MASKED = 0.0  # in place of a depth, where the photograph has no colour


@dataclass(frozen=True, eq=False)
class Photograph:
    """A JPEG of some `shape` with its camera, and a coarse map of what the camera saw.

    `depths` cover the same view, in multiples of the `typical_depth`. They are NaN where none was found. They tell what
    stood in the way, even if the mesh has since lost it.
    """

    jpeg: bytes
    shape: tuple[int, int]
    camera: Pinhole
    depths: FloatArray
    typical_depth: float

    @classmethod
    def of(cls, colours: np.ndarray, camera: Pinhole, view: DepthMap) -> "Photograph":
        """`colours` are 8-bit, with any fourth channel 0 for no data. The `view` has the same pose, and any lens."""
        from PIL import Image

        shape = colours.shape[0], colours.shape[1]
        cells = np.maximum(np.rint(np.multiply(shape, min(_DEPTH_SIDE / max(shape), 1))), 1).astype(int)
        row, column = (np.indices(cells.tolist()) + 0.5) * np.divide(shape, cells)[:, None, None]
        x, y, _ = np.moveaxis(view.camera.project(camera.unproject(column - 0.5, row - 0.5)), -1, 0)
        rows, columns = (
            np.rint(each).clip(0, size - 1).astype(int) for each, size in zip((y, x), view.depth.shape, strict=True)
        )
        depths = view.depth[rows, columns]
        typical = float(np.nanmedian(depths if np.isfinite(depths).any() else view.depth))
        picture = Image.fromarray(np.ascontiguousarray(colours))
        if picture.mode == "RGBA" and not colours[..., 3].all():
            depths = np.where(colours[row.astype(int), column.astype(int), 3] > 0, depths, MASKED)
            picture = with_gaps_filled(picture)
        picture.convert("RGB").save(jpeg := io.BytesIO(), "jpeg", quality=_QUALITY)
        return cls(jpeg.getvalue(), shape, camera, (depths / typical).clip(max=1e4).astype(np.float16), typical)

    @property
    def pixel(self) -> float:
        """The size of a pixel at the typical depth."""
        return self.typical_depth / float(self.camera.matrix[0, 0])

    def decoded(self, scale: float = 1.0) -> np.ndarray:
        """Return (rows, columns, 3) bytes, shrunk by a power of two, but not below this fraction of the size."""
        from PIL import Image

        with Image.open(io.BytesIO(self.jpeg)) as file:
            file.draft("RGB", (max(int(scale * self.shape[1]), 1), max(int(scale * self.shape[0]), 1)))
            return np.asarray(file.convert("RGB"))

    def places_of(self, points: FloatArray) -> FloatArray:
        """Return (count, 3): where points lie across and down the photograph, from 0 to 1, and their depth.

        It is NaN behind the camera, and far beside the view, where a lens's polynomial would fold them back in.
        """
        local, matrix = (points - self.camera.centre) @ self.camera.pose[:3, :3], self.camera.matrix
        corner = np.maximum(matrix[:2, 2], np.flip(self.shape) - matrix[:2, 2])
        reach = _BESIDE * np.hypot(*corner) / matrix[0, 0]
        is_near = np.hypot(local[:, 0], local[:, 1]) < reach * local[:, 2]
        places = np.full(points.shape, np.nan, np.float32)
        places[is_near] = (self.camera.project(points[is_near]) + np.array([0.5, 0.5, 0])) / (*self.shape[::-1], 1)
        return places

    def moved(self, similarity: FloatArray) -> "Photograph":
        camera = replace(self.camera, pose=moved_poses(self.camera.pose, similarity))
        return replace(self, camera=camera, typical_depth=self.typical_depth * scale_of(similarity))


def at_places(raster: np.ndarray, places: FloatArray) -> np.ndarray:
    """Read the nearest cells of a raster that covers a photograph, at some of its `places_of`."""
    rows, columns = raster.shape[:2]
    row, column = (places[:, 1] * rows).astype(int), (places[:, 0] * columns).astype(int)
    return raster[row.clip(0, rows - 1), column.clip(0, columns - 1)]


def with_gaps_filled(picture: Any) -> Any:
    """Spread the colours of Pillow's RGBA image into its transparent pixels, by push-pull (Gortler et al. 1996)."""
    from PIL import Image

    opacity = picture.getchannel("A")
    if opacity.getextrema()[0] or max(picture.size) == 1:
        return picture
    half = picture.reduce(2)
    half.putalpha(half.getchannel("A").point(lambda level: 255 * (level > 0)))
    filled = with_gaps_filled(half).resize((2 * half.width, 2 * half.height), Image.Resampling.NEAREST)
    filled.paste(picture, (0, 0), opacity)
    return filled if filled.size == picture.size else filled.crop((0, 0, *picture.size))
