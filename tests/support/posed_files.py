"""Frames and photographs of `helpers.GROUND` at the size of a room, with poses as other programs write them."""

from dataclasses import replace
from functools import cache

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from support.helpers import GROUND, SITE, flight, texture
from surfrec import Pinhole
from surfrec.cameras import render

OPENGL = np.diag([1.0, -1, -1, 1])
MIDDLE, SHRUNK = np.array([500_096, 4_100_096, 0]), 100
MATRIX = np.array([[170, 0, 79.5], [0, 170, 69.5], [0, 0, 1]])


@cache
def views():
    """Poses on the map, photographs and depths. No two cameras are turned alike, which would hide a mistake."""
    cameras = []
    for k, camera in enumerate(flight(height=150)[0]):
        spin = np.eye(4)
        spin[:3, :3] = Rotation.from_euler("zx", [35 + 20 * k, 4], degrees=True).as_matrix()
        cameras.append(replace(camera, matrix=MATRIX, pose=camera.pose @ spin))
    seen = [render.photograph(GROUND, SITE, texture((256, 256)), camera, (140, 160)) for camera in cameras]
    return np.array([camera.pose for camera in cameras]), *map(np.nan_to_num, map(np.array, zip(*seen, strict=True)))


def room_poses():
    poses = views()[0].copy()
    poses[:, :3, 3] = (poses[:, :3, 3] - MIDDLE) / SHRUNK + [0.5, 0.2, 0]
    return poses


def room_depths():
    return views()[2] / SHRUNK


def save(path, content, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content)
    elif path.suffix == ".pgm":
        path.write_bytes(b"P5 %d %d 65535\n" % content.shape[::-1] + content.astype(">u2").tobytes())
    elif path.suffix in (".txt", ".npy"):
        (np.savetxt if path.suffix == ".txt" else np.save)(path, content)
    else:
        Image.fromarray(content).save(path, **options)
    return path


def rows_of(*columns):
    return "".join(
        " ".join(str(value) for part in row for value in np.ravel(part)) + "\n" for row in zip(*columns, strict=True)
    )


def millimetres(depth):
    return np.rint(1000 * depth).astype(np.uint16)


def depth_folder(folder, poses=None, store=millimetres, name="depth/{:06}.png", matrix=MATRIX):
    """Without `poses`, there are no pose files."""
    save(folder / "camera-intrinsics.txt", matrix)
    for k, depth in enumerate(room_depths()):
        save(folder / name.format(k), store(depth))
        if poses is not None:
            save(folder / "pose" / (name.format(k).rpartition("/")[2].rpartition(".")[0] + ".txt"), poses[k])
    return folder


def photograph_folder(folder, names, write=save):
    for name, image in zip(names, views()[1], strict=True):
        write(folder / name, np.uint8(255 * image.clip(0, 1)).reshape(140, 160))
    return folder


def quaternions(poses, **order):
    return Rotation.from_matrix(poses[:, :3, :3]).as_quat(**order)


def ray_lengths():
    return np.linalg.norm(Pinhole(MATRIX).rays(*np.indices((140, 160))[::-1]), axis=-1)
