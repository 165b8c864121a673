"""Photographs of random objects under many lights, with their true shape.

They are path-traced by Mitsuba, so their gloss, shadows and bounced light owe nothing to surfrec's own models.
"""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from skimage.measure import marching_cubes

from surfrec.cameras import render

SIDE = 208  # pixels
_VOXELS, _SAMPLES = 150, 16
FINISHES: dict[str, dict[str, float]] = {
    "chalk": {"specular": 0.0, "roughness": 0.3},
    "clay": {"specular": 0.3, "roughness": 0.8},
    "satin": {"specular": 0.5, "roughness": 0.45},
    "glaze": {"specular": 0.5, "roughness": 0.2},
    "paint": {"specular": 0.5, "roughness": 0.35, "metallic": 0.5},
    "varnish": {"specular": 0.7, "roughness": 0.3},
    "foil": {"specular": 0.5, "roughness": 0.35, "metallic": 0.9},
}
RIGS = ("board", "dome", "hand", "board")


class LitObject(NamedTuple):
    """Flawless, linear photographs. `ambient` is one under an even sky, and `heights` are in pixels."""

    name: str
    images: np.ndarray
    ambient: np.ndarray
    lights: np.ndarray
    heights: np.ndarray
    normals: np.ndarray


def lit_object(seed: int, cache: Path) -> LitObject:
    """Shape, finish and rig go round at different rates, so that consecutive seeds cover their combinations."""
    path = cache / f"object{seed}.npz"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, **_render(seed)._asdict())
    with np.load(path) as stored:
        return LitObject(str(stored["name"]), *(stored[field] for field in LitObject._fields[1:]))


def gentle_relief(seed: int) -> LitObject:
    """Small, matte waves, hills or a dome under 3 to 12 lamps, without bounced light. They need no path tracer."""
    rng, count, (row, column) = np.random.default_rng(seed), (3, 4, 4, 6, 12)[seed % 5], np.indices((64, 72))
    heights = [
        np.sin(column / rng.uniform(5, 12)) * np.cos(row / rng.uniform(5, 12)),
        ndimage.gaussian_filter(rng.normal(size=row.shape), rng.uniform(3, 8)),
        np.exp(-((column - 36) ** 2 + (row - 30) ** 2) / rng.uniform(200, 900)),
    ][seed % 3]
    heights *= rng.uniform(0.05, 0.2) / np.hypot(*np.gradient(heights)).std()
    around, up = 2 * np.pi * np.arange(count) / count + rng.normal(0, 0.2, count), rng.uniform(0.6, 0.9, count)
    lights = _toward(around, up)
    images = np.array([render.lit(heights, light, albedo=0.7)[..., None] for light in lights])
    return LitObject("gentle relief", images, 0 * images[0], lights, heights, render.normals(heights))


def _render(seed: int) -> LitObject:
    import mitsuba

    mitsuba.set_variant("scalar_rgb")
    rng, shape, rig = np.random.default_rng(seed), list(SHAPES)[seed % len(SHAPES)], RIGS[seed % len(RIGS)]
    finish = list(FINISHES)[seed % len(FINISHES)]
    with tempfile.TemporaryDirectory() as folder:
        mesh = mitsuba.load_dict(_painted_mesh(shape, finish, rng, Path(folder) / "mesh.ply"))
    sensor = {
        "type": "orthographic",
        "to_world": mitsuba.ScalarTransform4f().look_at([0, 0, 5], [0, 0, 0], [0, 1, 0]),
        "sampler": {"type": "multijitter"},
        "film": {"type": "hdrfilm", "width": SIDE, "height": SIDE},
    }

    def scene_under(lamp: dict[str, Any]) -> Any:
        tracer = {"type": "path", "max_depth": 5, "hide_emitters": True}
        return mitsuba.load_dict({"type": "scene", "mesh": mesh, "sensor": sensor, "lamp": lamp, "tracer": tracer})

    lights = _lights(rig, rng)
    lamps = [{"type": "directional", "direction": (-light).tolist(), "irradiance": np.pi} for light in lights]
    *images, ambient = (
        np.array(mitsuba.render(scene_under(lamp), spp=_SAMPLES, seed=index))
        for index, lamp in enumerate([*lamps, {"type": "constant"}])
    )
    scene, truth = scene_under(lamps[0]), np.full((SIDE, SIDE, 4), np.nan)
    for row, column in np.ndindex(SIDE, SIDE):
        origin = [(2 * column + 1) / SIDE - 1, 1 - (2 * row + 1) / SIDE, 5]
        if (hit := scene.ray_intersect(mitsuba.Ray3f(origin, [0, 0, -1]))).is_valid():
            truth[row, column] = *hit.sh_frame.n, hit.p[2] * SIDE / 2
    return LitObject(f"{finish} {shape}, {rig}", np.array(images), ambient, lights, truth[..., 3], truth[..., :3])


def _lights(rig: str, rng: np.random.Generator) -> np.ndarray:
    """A board of lamps around the camera, a dome down to 20° over the horizon, or a dozen held by hand."""
    if rig == "board":
        x, y = np.meshgrid(np.linspace(-0.8, 0.8, 8), np.linspace(-0.55, 0.55, 5))
        toward = np.column_stack([x.ravel(), y.ravel(), np.ones(x.size)])
        return toward / np.linalg.norm(toward, axis=1, keepdims=True)
    count, lowest = (32, 0.35) if rig == "dome" else (12, 0.7)
    up, around = np.linspace(0.98, lowest, count), 2.4 * np.arange(count) + rng.normal(0, 0.2, count)
    return _toward(around, up)


def _toward(around: np.ndarray, up: np.ndarray) -> np.ndarray:
    return np.column_stack([np.sqrt(1 - up**2) * np.cos(around), np.sqrt(1 - up**2) * np.sin(around), up])


def _painted_mesh(shape: str, finish: str, rng: np.random.Generator, path: Path) -> dict[str, Any]:
    points = np.stack(np.meshgrid(*[np.linspace(-1.1, 1.1, _VOXELS)] * 3, indexing="ij"), axis=-1)
    distance = SHAPES[shape](points, rng)
    vertices, faces, _, _ = marching_cubes(distance, 0)
    level, tint = rng.choice([0.15, 0.45, 0.75]), rng.uniform(0.6, 1, 3)
    patches, veins = (ndimage.map_coordinates(_noise(rng, size), vertices.T, order=1) for size in (9, 2))
    colours = np.where(patches[:, None] > 0.7, rng.uniform(0.1, 0.8, 3), level * tint) * np.exp(0.1 * veins)[:, None]
    columns = np.column_stack([vertices * 2.2 / (_VOXELS - 1) - 1.1, colours.clip(0, 0.9)]).astype("<f4")
    corners = np.rec.fromarrays([np.full(len(faces), 3), faces], [("count", "u1"), ("corners", "<i4", 3)])
    properties = "".join(f"property float {name}\n" for name in ("x", "y", "z", "paint_0", "paint_1", "paint_2"))
    header = (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {len(columns)}\n{properties}"
        f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    path.write_bytes(header.encode() + columns.tobytes() + corners.tobytes())
    paint = {"type": "mesh_attribute", "name": "vertex_paint"}
    material = {"type": "principled", "base_color": paint, **FINISHES[finish]}
    if finish == "chalk":
        material = {"type": "diffuse", "reflectance": paint}
    return {"type": "ply", "filename": str(path), "material": material}


# Each shape is a field that is negative inside it.


def _figurine(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A body, a head, and limbs that may pass in front of it."""
    body = 0.5 * (np.linalg.norm(points / rng.uniform(0.35, 0.6, 3), axis=-1) - 1)
    parts = [body, np.linalg.norm(points - [rng.uniform(-0.3, 0.3), 0.55, rng.uniform(0, 0.35)], axis=-1) - 0.3]
    for _ in range(6):
        joints = np.cumsum(rng.normal([0, 0, 0.12], [0.3, 0.3, 0.15], (3, 3)), axis=0).clip(-0.75, 0.75)
        joints[0] = joints[0].clip(-0.2, 0.2)
        parts += [_to_segment(points, *joints[k : k + 2]) - rng.uniform(0.09, 0.17) for k in (0, 1)]
    return _blended(parts, rng.uniform(0.005, 0.03)) + 0.004 * _noise(rng, 3)


def _drapery(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A mass with deep folds."""
    folds = np.abs(_noise(rng, (5, 16, 7)))
    return 0.6 * (np.linalg.norm(points / [0.7, 0.8, 0.5], axis=-1) - 1) - 0.06 * np.minimum(folds, 1.5)


def _vessel(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A turned pot with a handle, seen a little from above."""
    tilt = rng.uniform(0.1, 0.5)
    x, y, z = np.moveaxis(points, -1, 0)
    y, z = y * np.cos(tilt) + z * np.sin(tilt), z * np.cos(tilt) - y * np.sin(tilt)
    profile = np.hypot(x, z) - (0.36 + 0.22 * np.sin(rng.uniform(3, 6) * y + rng.uniform(0, 6)) + 0.01 * np.sin(25 * y))
    handle = np.maximum(np.hypot(np.hypot(x - 0.45, y) - 0.38, z) - 0.06, -profile - 0.02)
    pot = np.maximum(profile, np.abs(y) - 0.7)
    return _blended([np.maximum(pot, np.minimum(-profile - 0.07, y - 0.3)), handle], 0.01)


def _blocks(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Boxes that run through each other."""
    from scipy.spatial.transform import Rotation

    def box() -> np.ndarray:
        own = (points - rng.uniform(-0.3, 0.3, 3)) @ Rotation.random(random_state=rng).as_matrix()
        return np.max(np.abs(own) - rng.uniform(0.15, 0.4, 3), axis=-1)

    return ndimage.gaussian_filter(np.min([box() for _ in range(5)], axis=0), 0.7)


def _plaque(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A relief that fills the view: raised figures with steep sides, on uneven ground."""
    figures, ground, grain = (_noise(rng, size)[..., _VOXELS // 2, None] for size in (6, 25, 1.5))
    return points[..., 2] - (0.025 * np.tanh(3 * figures) + 0.01 * figures + 0.03 * ground + 0.001 * grain)


SHAPES = {"figurine": _figurine, "drapery": _drapery, "vessel": _vessel, "blocks": _blocks, "plaque": _plaque}


def _noise(rng: np.random.Generator, size: float | tuple[float, ...]) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.standard_normal((_VOXELS,) * 3, np.float32), size, mode="wrap")
    return (field - field.mean()) / field.std()


def _to_segment(points: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    along = ((points - start) @ (end - start) / np.sum((end - start) ** 2)).clip(0, 1)
    return np.linalg.norm(points - start - along[..., None] * (end - start), axis=-1)


def _blended(parts: list[np.ndarray], fillet: float) -> np.ndarray:
    return -fillet * np.logaddexp.reduce(-np.array(parts) / fillet, axis=0)
