"""Keep computed poses as a COLMAP model, with their CRS and their error, so that they can be given again."""

import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from surfrec.cameras.adjustment.image_block import ImageBlock
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.geometry.crs import as_wkt
from surfrec.io.images.pixels import stored_shape
from surfrec.io.poses.colmap import ERROR_FILE


def keep_as_model(folder: Path, block: ImageBlock, paths: Sequence[Path], crs: str | None, error: PoseError) -> None:
    """`folder` is new. pycolmap takes the model as text, adds the points' colours, and writes it."""
    import pycolmap

    base = Path(os.path.commonpath([path.parent for path in paths]))
    with tempfile.TemporaryDirectory(prefix="surfrec-") as scratch:
        for name, rows in (
            ("cameras", _cameras(block, paths)),
            ("images", _images(block)),
            ("points3D", _points(block)),
        ):
            (Path(scratch) / f"{name}.txt").write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
        model = pycolmap.Reconstruction(scratch)
    for number, path in enumerate(paths, 1):
        model.images[number].name = path.relative_to(base).as_posix()
    model.extract_colors_for_all_images(base)
    model.update_point_3d_errors()
    folder.mkdir()
    model.write(folder)
    (folder / ERROR_FILE).write_text(json.dumps(error.to_record(), indent=1))
    if wkt := as_wkt(crs):
        (folder / "crs.prj").write_text(wkt, encoding="utf-8")


def _cameras(block: ImageBlock, paths: Sequence[Path]) -> Iterator[list[object]]:
    firsts = np.unique(block.lens_of, return_index=True)[1]
    for number, ((focal, x, y, *distortion), view) in enumerate(zip(block.lenses, firsts, strict=True), 1):
        yield [
            number,
            "FULL_OPENCV",
            *stored_shape(paths[view])[::-1],
            focal,
            focal,
            x + 0.5,
            y + 0.5,
            *distortion,
            0,
            0,
            0,
        ]


def _images(block: ImageBlock) -> Iterator[list[object]]:
    from scipy.spatial.transform import Rotation

    views, points, pixels = block.observations
    for view, to_camera in enumerate(np.linalg.inv(block.poses)):
        quaternion = Rotation.from_matrix(to_camera[:3, :3]).as_quat(scalar_first=True)
        yield [view + 1, *quaternion, *to_camera[:3, 3], block.lens_of[view] + 1, view]
        seen = zip(pixels[views == view] + 0.5, points[views == view] + 1, strict=True)
        yield [value for pixel, point in seen for value in (*pixel, point)]


def _points(block: ImageBlock) -> Iterator[list[object]]:
    """A track names each image, and the place of the observation in its list. Observations are sorted by view."""
    views, points, _ = block.observations
    entries = np.column_stack([views + 1, np.arange(len(views)) - np.searchsorted(views, views)])
    tracks = np.split(entries[np.argsort(points, kind="stable")], np.cumsum(np.bincount(points))[:-1])
    for number, (position, track) in enumerate(zip(block.points, tracks, strict=True), 1):
        yield [number, *position, 0, 0, 0, 0, *track.ravel()]
