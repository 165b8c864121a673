"""The cameras of a set of photographs, whichever file they came from, and how they are matched to the image files.

Each camera is fitted to its file's size and orientation, and local or geocentric frames are taken to UTM.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, size_text
from surfrec.cameras.adjustment.image_block import moved_points, moved_poses
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.crs import WGS84
from surfrec.geometry.lenses import Lens
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.pose_conventions import WrittenPoses
from surfrec.io.files import match_name, plain_text
from surfrec.io.images.pixels import orientation, stored_shape


class Shot(NamedTuple):
    """A photograph's camera, and the rows and columns for which that holds, if they are known.

    A `lens` takes the place of the camera's own distortion, if a `Pinhole` cannot hold it.
    """

    name: str
    camera: Pinhole
    shape: tuple[int, int] | None
    lens: Lens | None = None
    mask: Path | None = None

    @classmethod
    def through(cls, name: str, matrix: FloatArray, lens: Lens, shape: tuple[int, int] | None) -> "Shot":
        """Return a shot without a pose."""
        is_simple = lens.projection == "perspective" and not any([*lens.radial[3:], *lens.divisor, *lens.prism])
        k1, k2, k3 = (*lens.radial, 0, 0, 0)[:3]
        camera = Pinhole(matrix, distortion=(k1, k2, *lens.tangential, k3) if is_simple else ())
        return cls(name, camera, shape, None if is_simple else lens)

    def at(self, pose: FloatArray) -> "Shot":
        return self._replace(camera=replace(self.camera, pose=pose))


class Poses(NamedTuple):
    """With `upright`, z is up. `written` has the shots' poses as their file does, while they can be read otherwise."""

    shots: list[Shot]
    kind: str
    crs: str | None = None
    upright: bool = False
    points: FloatArray | None = None
    written: WrittenPoses | None = None
    left_out: Mapping[str, int] | None = None
    error: PoseError | None = None

    @classmethod
    def of(cls, shots: list[Shot], written: WrittenPoses, kind: str) -> "Poses":
        """Give the shots' lenses their poses."""
        matrices = written.matrices() if shots else np.empty((0, 4, 4))
        posed = [shot.at(pose) for shot, pose in zip(shots, matrices, strict=True)]
        has_angles = written.orientations.shape[1:] == (3,)  # omega, phi and kappa are those of a map
        return cls(posed, kind, written.map_crs, has_angles or bool(written.map_crs), written=written)

    def moved(self, similarity: FloatArray, crs: str) -> "Poses":
        """Onto a map, by a 4×4 transform that may scale."""
        shots = [shot.at(moved_poses(shot.camera.pose, similarity)) for shot in self.shots]
        points = None if self.points is None else moved_points(self.points, similarity)
        return self._replace(shots=shots, crs=crs, upright=True, points=points, written=None)


def files_of(names: Sequence[str], paths: Sequence[Path], source: Path) -> dict[Path, int]:
    """Return the index of each file's name. Folders in a name tell files of the same name apart."""
    by_stem = defaultdict(list)
    for path in paths:
        by_stem[plain_text(path.name.partition(".")[0])].append(path)
    claims = defaultdict(list)
    for index, whole in enumerate(names):
        *folders, name = re.split(r"[\\/]+", plain_text(whole.strip()))
        alike = [path for path in by_stem[name.partition(".")[0]] if match_name(name, [path])]
        ranks = {path: (_common_folders(folders, path), -len(path.parts)) for path in alike}
        if meant := match_name(whole, [path for path in alike if ranks[path] == max(ranks.values())]):
            claims[meant].append((ranks[meant], index))
    for path, ((rank, index), *others) in ((path, sorted(each, reverse=True)) for path, each in claims.items()):
        if others and others[0][0] == rank:
            raise InputError(f"{source}: {names[others[0][1]]} and {names[index]} both mean {path}. Rename one.")
    return {path: max(each)[1] for path, each in claims.items()}


def fitted(path: Path, shot: Shot) -> tuple[Pinhole, bool]:
    """Return the camera, and whether to turn the image by its EXIF, which is done only if its shape demands that.

    Most tools pose an image as it is stored.
    """
    stored, matrix = stored_shape(path), shot.camera.matrix
    wanted = np.array(shot.shape or 2 * matrix[1::-1, 2] + 1)
    for shape, upright in [(stored, False)] + [(stored[::-1], True)] * (orientation(path) > 4):
        down, across = shape / wanted
        if shot.shape is None and max(abs(down - 1), abs(across - 1)) < 0.2:
            return shot.camera, upright
        if shot.shape and abs(down - across) * max(wanted) <= 2 * max(across, 1):
            if shape != shot.shape:
                warn(
                    f"the images are {size_text(shape)}, not the {size_text(shot.shape)} of their calibration, "
                    "which was scaled."
                )
            return shot.camera.scaled(across, down), upright
    rows, columns = wanted.round().astype(int)
    size = f"{columns}x{rows}"
    remedy = (
        "Use the original, or calibrate again" if shot.shape else f"If resized, give {option('calibrated_for', size)}"
    )
    raise InputError(
        f"{path}: its size is {size_text(stored)}, but its calibration suits {size_text((rows, columns))}. "
        f"It was cropped, turned or resized since. {remedy}."
    )


def _common_folders(folders: list[str], path: Path) -> int:
    pairs = zip(reversed(folders), map(plain_text, reversed(path.parent.parts)), strict=False)
    return next((count for count, (one, other) in enumerate([*pairs, ("", None)]) if one != other), 0)


def local_to_map(origin: Sequence[float], middle: FloatArray) -> tuple[FloatArray, str]:
    """Return the similarity from east, north and up to UTM that is exact at the `middle` of a model, and the CRS.

    `origin` is the longitude, the latitude and the altitude of the model's origin.
    """
    from pyproj import Transformer

    longitude, latitude, altitude = origin
    to_degrees = Transformer.from_pipeline(
        f"+proj=pipeline +step +inv +proj=topocentric +ellps=WGS84 +lon_0={longitude} +lat_0={latitude} "
        f"+h_0={altitude} +step +inv +proj=cart +ellps=WGS84"
    )
    degrees = np.column_stack(to_degrees.transform(*cross_at(middle).T))
    return similarity_of_cross(middle, *MapFrame.of(WGS84).in_true_lengths(degrees, "the poses"))


def geocentric_to_map(crs: str, middle: FloatArray) -> tuple[FloatArray, str]:
    """Return the same from an Earth-centred CRS. Heights then count from the ellipsoid."""
    return similarity_of_cross(middle, *MapFrame.of(crs).in_true_lengths(cross_at(middle), "the poses"))


def cross_at(middle: FloatArray) -> FloatArray:
    """Return a point, and three more that lie one unit from it along the axes."""
    return middle + np.vstack([np.zeros(3), np.eye(3)])


def similarity_of_cross(middle: FloatArray, mapped_cross: FloatArray, frame: MapFrame) -> tuple[FloatArray, str]:
    left, scales, right = np.linalg.svd((mapped_cross[1:] - mapped_cross[0]).T)
    similarity = np.eye(4)
    similarity[:3, :3] = left @ right * np.median(scales)  # which is the map's
    similarity[:3, 3] = mapped_cross[0] - similarity[:3, :3] @ middle
    return similarity, str(frame.crs)


def crs_in_words(text: str) -> str:
    """Understand OpenDroneMap's `WGS84 UTM 32N`. Anything else is left as it is."""
    zone = re.fullmatch(r"WGS ?84[ ,;\t]+UTM[ ,;\t]+(\d+) ?([NS])", text := text.strip('" '), re.I)
    return f"EPSG:{(32600 if zone[2].upper() == 'N' else 32700) + int(zone[1])}" if zone else text
