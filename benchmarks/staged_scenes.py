"""Generated scenes with what troubles a matcher: blank walls, gloss, blur, foliage, thin poles and fine relief.

A scene is some boxes and balls above a rough ground, which a small ray caster photographs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np
from scipy import ndimage

from surfrec import Pinhole

BOX, BALL = 0, 1
GROUND = -1  # in place of a part's number
SHAPE = (360, 480)
_NOISE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96,) * 3), 1.0, mode="wrap")
_NOISE /= _NOISE.std()


class Part(NamedTuple):
    """`size` holds half the sides, or the radius. `contrast` is the paint's, and `sway` the wind's sigma."""

    kind: int
    centre: Sequence[float]
    size: Sequence[float]
    colour: Sequence[float] = (0.6, 0.6, 0.6)
    contrast: float = 0.15
    gloss: float = 0.0
    sway: float = 0.0
    label: str = "plain"


class Stage(NamedTuple):
    """`relief` is the ground's height in square cells about the origin. `grain` is the size of the finest paint."""

    parts: list[Part]
    cameras: list[Pinhole]
    ground: Part
    relief: np.ndarray
    cell: float
    grain: float
    lamp: Sequence[float]
    blur: float = 0.5  # pixels
    shake: float = 0.0  # pixels, of each photograph's own motion blur
    noise: float = 2.0  # grey levels


def looking(eye: Sequence[float], target: Sequence[float], focal: float, up: Sequence[float] = (0, 0, 1)) -> Pinhole:
    ahead = np.subtract(target, eye) / np.linalg.norm(np.subtract(target, eye))
    right = np.cross(ahead, up) / np.linalg.norm(np.cross(ahead, up))
    pose = np.eye(4)
    pose[:3] = np.column_stack([right, np.cross(ahead, right), ahead, eye])
    return Pinhole(np.array([[focal, 0, (SHAPE[1] - 1) / 2], [0, focal, (SHAPE[0] - 1) / 2], [0, 0, 1]]), pose)


def smooth_noise(shape: tuple[int, ...], size: float | tuple[float, float], rng: np.random.Generator) -> np.ndarray:
    blurred = ndimage.gaussian_filter(rng.normal(size=shape), size)
    return blurred / blurred.std()


@numba.njit(cache=True, parallel=True)
def _meet_ground(eye, rays, relief, cell, depth):
    low, high = relief.min() - 1e-9, relief.max() + 1e-9
    for i in numba.prange(rays.shape[0]):
        for j in range(rays.shape[1]):
            x, y, z = rays[i, j]
            if z >= 0:
                continue
            near, far = (high - eye[2]) / z, (low - eye[2]) / z
            step = (far - near) / min(2 + 2 * (far - near) * np.hypot(x, y) / cell, 200)
            along, before = near, 0.0
            for _ in range(202):
                a = min(max((eye[1] + along * y) / cell + len(relief) / 2, 0), len(relief) - 1.001)
                b = min(max((eye[0] + along * x) / cell + len(relief) / 2, 0), len(relief) - 1.001)
                r, c = int(a), int(b)
                upper = relief[r, c] + (b - c) * (relief[r, c + 1] - relief[r, c])
                lower = relief[r + 1, c] + (b - c) * (relief[r + 1, c + 1] - relief[r + 1, c])
                above = eye[2] + along * z - upper - (a - r) * (lower - upper)
                if above <= 0:
                    depth[i, j] = along + step * above / (before - above + 1e-30)
                    break
                along, before = along + step, above


@numba.njit(cache=True, error_model="numpy")
def _meet_parts(eye, rays, kinds, centres, sizes, windows, depth, which):
    for k in range(len(kinds)):
        off = centres[k] - eye
        for i in range(windows[k, 0], windows[k, 1]):
            for j in range(windows[k, 2], windows[k, 3]):
                near, far = -np.inf, np.inf
                if kinds[k] == BOX:
                    for axis in range(3):
                        middle, half = off[axis] / rays[i, j, axis], abs(sizes[k, axis] / rays[i, j, axis])
                        near, far = max(near, middle - half), min(far, middle + half)
                else:
                    x, y, z = rays[i, j]
                    a, b = x * x + y * y + z * z, x * off[0] + y * off[1] + z * off[2]
                    near = (b - np.sqrt(b * b - a * (off[0] ** 2 + off[1] ** 2 + off[2] ** 2 - sizes[k, 0] ** 2))) / a
                if 0 < near < min(far, depth[i, j]):
                    depth[i, j], which[i, j] = near, k


def cast(
    stage: Stage, camera: Pinhole, shape: tuple[int, int], centres: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's depth, which is infinite for the sky, and the number of the part that it sees."""
    rays = camera.rays(*np.indices(shape)[::-1]) @ camera.pose[:3, :3].T
    depth, which = np.full(shape, np.inf), np.full(shape, GROUND)
    _meet_ground(camera.centre.copy(), rays, stage.relief, stage.cell, depth)
    if stage.parts:
        kinds, at_rest, sizes = (np.array([part[k] for part in stage.parts]) for k in range(3))
        centres = 1.0 * at_rest if centres is None else centres
        corners = camera.project(centres[:, None] + sizes[:, None] * (2 * np.indices((2, 2, 2)).reshape(3, 8).T - 1))
        is_ahead = (corners[..., 2:] > 0).all(axis=1)
        first = np.where(is_ahead, corners[..., 1::-1].min(axis=1), 0).clip(0, shape)
        stop = np.where(is_ahead, corners[..., 1::-1].max(axis=1) + 2, shape).clip(0, shape)
        windows = np.stack([first, stop], -1).reshape(-1, 4).astype(int)
        _meet_parts(camera.centre.copy(), rays, kinds, centres, 1.0 * sizes, windows, depth, which)
    return depth, which


def photograph(stage: Stage, camera: Pinhole, rng: np.random.Generator) -> np.ndarray:
    """Return an 8-bit image, from four rays a pixel, with noise and an exposure of its own."""
    kinds, at_rest, sizes, colours, contrast, gloss, sway, _ = map(
        np.array, zip(*stage.parts, stage.ground, strict=True)
    )
    centres, fine, shape = rng.normal(at_rest, sway[:, None]), camera.scaled(2), (2 * SHAPE[0], 2 * SHAPE[1])
    depth, which = cast(stage, fine, shape, centres[:-1])
    points = fine.unproject(*np.indices(shape)[::-1], np.minimum(depth, 1e4))
    within = (points - centres[which]) / sizes[which]
    normals = np.where(kinds[which, None] == BALL, within, np.trunc(within * (1 + 1e-5)))
    cells = points[which == GROUND][:, 1::-1].T / stage.cell + len(stage.relief) / 2
    down, across = (
        ndimage.map_coordinates(slope, cells, order=1, mode="nearest")
        for slope in np.gradient(stage.relief, stage.cell)
    )
    normals[which == GROUND] = np.column_stack([-across, -down, np.ones_like(down)])

    def unit(vectors: np.ndarray) -> np.ndarray:
        return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12)

    normals, to_lamp = unit(normals), unit(stage.lamp - points)
    diffuse = 0.6 + 0.5 * np.sum(normals * to_lamp, axis=-1).clip(-0.4)
    shine = np.sum(normals * unit(to_lamp + unit(camera.centre - points)), axis=-1).clip(0) ** 60
    on_part = np.moveaxis(points - (centres - at_rest)[which], -1, 0) / stage.grain
    paint = sum(ndimage.map_coordinates(_NOISE, on_part / size, order=1, mode="grid-wrap") for size in (1, 3.1, 11))
    image = colours[which] * (diffuse * (1 + 0.6 * contrast[which] * paint))[..., None]
    image = np.where(np.isfinite(depth)[..., None], image + (gloss[which] * shine)[..., None], 0.9)
    blur = 2 * np.hypot(stage.blur, stage.shake * rng.exponential(size=2))
    image = ndimage.gaussian_filter(image, (*blur, 0)).reshape(SHAPE[0], 2, SHAPE[1], 2, 3).mean(axis=(1, 3))
    return rng.normal(240 * rng.uniform(0.85, 1.1) * image, stage.noise).clip(0, 255).astype(np.uint8)


def room(rng: np.random.Generator, shake: float = 0.0) -> Stage:
    """A walk through a room with painted walls, posters, furniture and the thin legs of tables."""
    wall = {"colour": (0.8, 0.8, 0.76), "contrast": 0.004, "label": "blank"}
    parts = [
        Part(BOX, (0, 3.1, 1.5), (4, 0.1, 1.5), **wall),
        Part(BOX, (-2.6, 0, 1.5), (0.1, 4, 1.5), **wall),
        Part(BOX, (2.6, 0, 1.5), (0.1, 4, 1.5), **wall),
        Part(BOX, (0, 2.99, 0.05), (4, 0.01, 0.05), (0.3, 0.2, 0.1), 0.05),
        Part(BOX, (rng.uniform(-1.5, 1.5), 2.98, 1), (0.45, 0.02, 1), (0.15, 0.15, 0.17), 0.01, 0.2, label="blank"),
    ]
    for x in rng.uniform(-2.2, 2.2, 3):
        parts.append(Part(BOX, (x, 2.995, rng.uniform(1, 1.8)), (0.2, 0.005, 0.25), rng.uniform(0.2, 0.9, 3), 0.3))
    for x, y in zip((-2.495, 2.495) * 2, rng.uniform(0.5, 2.7, 4), strict=True):
        parts.append(Part(BOX, (x, y, rng.uniform(0.7, 1.6)), (0.005, 0.2, 0.25), rng.uniform(0.2, 0.9, 3), 0.3))
    for number, (x, y) in enumerate(rng.uniform([-2, 0.6], [2, 2.5], (5, 2))):
        size, is_blank = rng.uniform(0.15, 0.45, 3), number % 2
        looks = (0.005, 0.1, 0, "blank") if is_blank else (0.15,)
        parts.append(Part(BOX, (x, y, size[2]), size, rng.uniform(0.2, 0.8, 3), *looks))
    for x, y in rng.uniform([-1.5, 0.2], [1.5, 1.5], (2, 2)):
        parts.append(Part(BOX, (x, y, 0.73), (0.5, 0.35, 0.02), (0.75, 0.55, 0.3), 0.06, 0.3))
        for a, b in ((-1, -1), (-1, 1), (1, -1), (1, 1)):
            leg = (x + 0.45 * a, y + 0.3 * b, 0.36), (0.012, 0.012, 0.36)
            parts.append(Part(BOX, *leg, (0.1, 0.1, 0.1), 0.02, label="thin"))
    cameras = [
        looking(rng.normal([1.3 * s, -1.6 + 0.4 * s, 1.5], 0.03), rng.normal([-1.2 * s, 2, 0.5], 0.1), 430)
        for s in np.linspace(-1, 1, 14)
    ]
    floor = Part(BOX, (0, 0, 0), (1, 1, 1), (0.55, 0.4, 0.25), 0.1, 0.25)
    return Stage(parts, cameras, floor, np.zeros((2, 2)), 1.0, 0.006, (0.3, 1, 2.8), 0.6, shake)


def still_life(rng: np.random.Generator) -> Stage:
    """Glossy and nearly blank balls before a backdrop, from seven places on a rail."""
    parts = [
        Part(BOX, (-0.45, 0.6, 0.4), (0.4, 0.01, 0.6), (0.7, 0.7, 0.5), 0.006, label="blank"),
        Part(BOX, (0.4, 0.55, 0.4), (0.5, 0.01, 0.6), (0.4, 0.5, 0.6), 0.12),
    ]
    for number, (x, y) in enumerate(zip(np.linspace(-0.3, 0.3, 4), rng.uniform(-0.1, 0.3, 4), strict=True)):
        radius, looks = rng.uniform(0.06, 0.13), (0.008, 0.6, 0, "blank") if number % 2 else (0.08, 0.5, 0, "gloss")
        parts.append(Part(BALL, (x, y, radius), (radius,) * 3, rng.uniform(0.3, 0.8, 3), *looks))
    cameras = [looking((x, -1.3, 0.5), (x, 0.1, 0.17), 900) for x in 0.04 * np.arange(-3, 4)]
    relief = 0.004 * smooth_noise((500, 500), 9, rng)
    return Stage(parts, cameras, Part(BOX, (0, 0, 0), (1, 1, 1)), relief, 0.004, 0.0012, (0.6, -1, 1.5))


def carving(rng: np.random.Generator, blur: float = 0.5, noise: float = 2.0) -> Stage:
    """A board with grain and worm holes, of which a pixel covers 1 mm."""
    shape, holes = (1200, 1200), np.zeros((1200, 1200))
    holes[tuple(rng.integers(1200, size=(2, 500)))] = 1
    holes = ndimage.gaussian_filter(holes, 4) * 2 * np.pi * 4**2
    relief = 12 * smooth_noise(shape, 90, rng) + smooth_noise(shape, 12, rng) - 4 * holes.clip(0, 1)
    relief += 0.5 * smooth_noise(shape, (2.5, 25), rng)
    eyes = [(x, y, 500) for y in (-90, 0, 90) for x in (-130, -45, 45, 130)]
    cameras = [looking(rng.normal(eye, 8), rng.normal([0, 0, 0], 8), 500, (0, 1, 0)) for eye in eyes]
    wood = Part(BOX, (0, 0, 0), (1, 1, 1), (0.6, 0.45, 0.3), 0.1, 0.05)
    return Stage([], cameras, wood, relief, 0.6, 0.7, (400, 300, 700), blur, noise=noise)


def tree(centre: Sequence[float], radius: float, wind: float, rng: np.random.Generator) -> list[Part]:
    """Leaves in clumps, which are darker toward the trunk."""
    outward = rng.normal(size=(int(5 * radius**2), 3))
    outward *= rng.uniform(0.5, 0.9, (len(outward), 1)) / np.linalg.norm(outward, axis=1, keepdims=True)
    leaves = []
    for clump in outward:
        green = np.multiply((0.25, 0.42, 0.18), rng.uniform(0.7, 1.3) * np.linalg.norm(clump) / 0.7)
        for place in rng.normal(centre + radius * clump, 0.35, (50, 3)):
            leaves.append(Part(BALL, place, (0.12,) * 3, green * rng.uniform(0.5, 1.5), 0.1, 0, wind, "foliage"))
    return leaves


def park(rng: np.random.Generator, wind: float = 0.05, has_wood: bool = False) -> Stage:
    """A flight over a lawn with trees, sheds with plain roofs, and rails. A pixel covers 0.1 m."""
    places = rng.permutation(np.mgrid[-18:19:12, -18:19:12].reshape(2, -1).T) + rng.normal(0, 1.5, (16, 2))
    crowns = [(x, y, rng.uniform(3, 7)) for x, y in places[:7]]
    if has_wood:
        crowns += list(rng.normal(np.mgrid[-32:-6:4, -26:27:4, 14:15].reshape(3, -1).T, (0.7, 0.7, 2)))
    parts = [leaf for centre in crowns for leaf in tree(centre, rng.uniform(2, 4), wind, rng)]
    for number, (x, y) in enumerate(places[7:11]):
        size = (*rng.uniform(2, 4, 2), rng.uniform(2.5, 5))
        looks = (0.006, 0, 0, "blank") if number % 2 else (0.08,)
        parts.append(Part(BOX, (x, y, 0), size, rng.uniform(0.4, 0.8, 3), *looks))
    for x, y in places[11:]:
        parts.append(Part(BOX, (x, y, rng.uniform(1, 4)), (3, 0.15, 0.1), (0.85, 0.85, 0.85), 0.02, label="thin"))
    eyes = [rng.normal((x, y, 50), 0.3) for x in (-14, 0, 14) for y in (-13, -4.5, 4.5, 13)]
    cameras = [looking(eye, rng.normal([*eye[:2], 0], 1.5), 500, (0, 1, 0)) for eye in eyes]
    relief = 0.4 * smooth_noise((600, 600), 40, rng) + 0.03 * smooth_noise((600, 600), 3, rng)
    lawn = Part(BOX, (0, 0, 0), (1, 1, 1), (0.4, 0.52, 0.28), 0.1)
    return Stage(parts, cameras, lawn, relief, 0.15, 0.08, (3000, 2000, 6000))
