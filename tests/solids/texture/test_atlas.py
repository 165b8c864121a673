"""Textures, held against the paint that the photographs were rendered from."""

import numpy as np
import pytest
import trimesh
from scipy import ndimage

import surfrec
from support import shapes
from support.helpers import flight, reconstruct_to, run
from support.posed_files import save
from surfrec import Grid, InputError, Pinhole, Solid
from surfrec.cameras import MultiView, render
from surfrec.cameras.mvs.depth_maps import DepthMap
from surfrec.cameras.mvs.kept_photographs import Photograph
from surfrec.solids.texture.atlas import bake

SIZE, MATRIX = (240, 240), np.array([[600, 0, 119.5], [0, 600, 119.5], [0, 0, 1]])
GRAIN = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96, 96)), 1, mode="wrap")
GRAIN /= GRAIN.std()


def paint(points):
    """Its grain is about five pixels wide."""
    return 110 + 18 * ndimage.map_coordinates(GRAIN, np.moveaxis(70 * points, -1, 0), order=3, mode="grid-wrap")


def photograph_of(shape, lens, gain=1.0, spoil=lambda grey, depth: None):
    depth = render.depth(shape, lens, SIZE)
    grey = gain * np.where(
        np.isfinite(depth), paint(lens.unproject(*np.indices(SIZE)[::-1], np.nan_to_num(depth))), 250
    )
    spoil(grey, depth)
    colours = np.repeat(np.rint(grey).clip(0, 255).astype("u1")[..., None], 3, axis=2)
    return Photograph.of(colours, lens, DepthMap(depth, depth, depth, lens, None))


def read_texture(points, faces, image, uv):
    """Return random points of a mesh, and the grey levels that a renderer shows there. `uv` are at the corners."""
    rng = np.random.default_rng(0)
    chosen, weights = rng.integers(len(faces), size=5000), rng.dirichlet([1, 1, 1], 5000)
    across, down = np.einsum("pc,pcx->xp", weights, uv[chosen])
    places = [down * image.shape[0] - 0.5, across * image.shape[1] - 0.5]
    grey = ndimage.map_coordinates(image[..., 1], places, float, order=1, mode="nearest")
    return np.einsum("pc,pcx->px", weights, points[faces[chosen]]), grey


def baked(mesh, photographs, **options):
    points, faces = np.array(mesh.vertices), np.array(mesh.faces, np.int32)
    found = bake(points, faces, photographs, **options)
    assert (found.vertices[found.faces] == faces).all()
    return *read_texture(points, faces, found.image, found.uv[found.faces]), found


def from_file(path):
    (mesh,) = trimesh.load_scene(path, process=False).geometry.values()
    material = mesh.visual.material
    image = np.array((getattr(material, "image", None) or material.baseColorTexture).convert("RGB"))
    return mesh, *read_texture(mesh.vertices, mesh.faces, image, (mesh.visual.uv * [1, -1] + [0, 1])[mesh.faces])


@pytest.fixture(scope="module")
def of_ball():
    return [photograph_of(shapes.ball, lens) for lens in render.around(MATRIX, 14, 3.0)]


@pytest.mark.parametrize("subdivisions", [3, 6])
def test_a_mesh_of_any_size_shows_the_paint(of_ball, subdivisions):
    """The JPEG and two interpolations leave about two levels, of a contrast of 18."""
    points, grey, _ = baked(trimesh.creation.icosphere(subdivisions, 0.5), of_ball)
    assert np.std(grey - paint(0.5 * points / np.linalg.norm(points, axis=1, keepdims=True))) < 3


def test_lens_distortion_is_followed():
    lenses = [Pinhole(MATRIX, lens.pose, (-0.8,)) for lens in render.around(MATRIX, 14, 3.0)]
    points, grey, _ = baked(trimesh.creation.icosphere(4, 0.5), [photograph_of(shapes.ball, each) for each in lenses])
    assert np.std(grey - paint(points)) < 3


def test_exposure_and_vignetting_leave_no_seams():
    """Unlevelled, gains of ±30% would leave 20 levels."""
    falloff = 1 - 0.3 * np.hypot(*(np.indices(SIZE) / 120 - 1)) ** 2
    gains = np.exp(np.random.default_rng(0).uniform(-0.3, 0.3, 14))
    views = [
        photograph_of(shapes.ball, *each)
        for each in zip(render.around(MATRIX, 14, 3.0), gains[:, None, None] * falloff, strict=True)
    ]
    points, grey, _ = baked(trimesh.creation.icosphere(4, 0.5), views)
    assert np.std(grey / grey.mean() * paint(points).mean() - paint(points)) < 4


@pytest.mark.parametrize("has_depth", [True, False])
def test_what_passes_before_one_photograph_stays_out(of_ball, has_depth):
    def passer_by(grey, depth):
        grey[95:145, 95:145], depth[95:145, 95:145] = 255, 1.5 if has_depth else depth[95:145, 95:145]

    views = [photograph_of(shapes.ball, of_ball[6].camera, spoil=passer_by), *of_ball[:6], *of_ball[7:]]
    points, grey, _ = baked(trimesh.creation.icosphere(4, 0.5), views)
    assert np.mean(np.abs(grey - paint(points)) > 40) < 0.001  # it would cover 0.02


def test_a_part_that_hides_another_does_not_paint_it():
    views = [photograph_of(shapes.ring, lens) for lens in render.around(MATRIX, 14, 3.0)]
    points, grey, _ = baked(trimesh.creation.torus(0.4, 0.15, 96, 48), views)
    assert np.percentile(np.abs(grey - paint(points)), 99) < 18


def test_what_no_photograph_shows_is_plain(of_ball):
    points, grey, _ = baked(trimesh.creation.icosphere(4, 0.5), of_ball[:2])
    assert np.std(grey[points[:, 2] < -0.4]) < 2
    assert np.mean(grey[points[:, 2] < -0.4]) == pytest.approx(110, abs=15)


@pytest.mark.parametrize("side", [64, 256])
def test_the_atlas_keeps_within_its_size(of_ball, side):
    points, grey, found = baked(trimesh.creation.icosphere(4, 0.5), of_ball, max_side=side)
    assert 0.7 * side < max(found.image.shape) <= side
    assert np.corrcoef(grey, paint(points))[0, 1] > (0.9 if side == 256 else 0.2)


@pytest.fixture(scope="module")
def photographed():
    lenses = shapes.ring_of_views(MATRIX, 5, 20, step=12)
    return Solid().update(MultiView([photograph_of(shapes.potato, each).decoded() for each in lenses], lenses))


@pytest.mark.parametrize("suffix", ["obj", "glb", "gltf"])
def test_a_stored_solid_is_exported_with_its_texture_and_normals(photographed, suffix, tmp_path):
    photographed.save(tmp_path / "r")
    run("export", tmp_path / "r", path := tmp_path / f"a.{suffix}", "--max-vertices", 1500)
    mesh, points, grey = from_file(path)
    if suffix != "obj":  # whose inner node holds the offset
        graph = trimesh.load_scene(path).graph
        points = points + graph.get(node := graph.nodes_geometry[0], graph.transforms.parents[node])[0][:3, 3]
    assert np.corrcoef(grey, paint(points))[0, 1] > 0.85
    stored = mesh._cache["vertex_normals"]
    assert np.median(np.sum(stored[mesh.faces[:, 0]] * mesh.face_normals, axis=1)) > 0.95


def test_a_texture_may_be_declined_but_not_be_tiny(photographed, tmp_path):
    photographed.export(tmp_path / "a.obj", texture_size=0)
    assert [path.name for path in tmp_path.iterdir()] == ["a.obj"]
    with pytest.raises(InputError, match="texture_size"):
        photographed.export(tmp_path / "a.obj", texture_size=3)


def test_a_map_gets_the_texture_of_its_photographs(tmp_path):
    lenses, images, _ = flight()
    for number, image in enumerate(images):
        save(tmp_path / "in" / f"{number}.png", (255 * np.nan_to_num(image)).astype("u1"))
    np.savetxt(lens := tmp_path / "K.txt", lenses[0].matrix)
    np.savetxt(poses := tmp_path / "poses.txt", [each.pose.ravel() for each in lenses])
    words = ["--pose-file", poses, "--intrinsics", lens, "--upright", "--cell", 4]
    result = reconstruct_to(tmp_path / "r", "multiview", tmp_path / "in", *words)
    run("export", result, tmp_path / "a.obj", "--max-vertices", 400)
    mesh, points, grey = from_file(tmp_path / "a.obj")
    seen = ndimage.map_coordinates(images[1], lenses[1].project(points).T[1::-1], order=1, cval=np.nan)
    assert len(np.unique(mesh.vertices, axis=0)) == pytest.approx(400, rel=0.2)
    assert np.corrcoef(grey[np.isfinite(seen)], seen[np.isfinite(seen)])[0, 1] > 0.95

    surfrec.load(result).export(tmp_path / "b.obj", max_vertices=400, photographs=result)
    assert np.corrcoef(from_file(tmp_path / "b.obj")[2], grey)[0, 1] > 0.99


def test_a_wall_on_a_map_shows_what_was_photographed_on_it(tmp_path):
    """A raster, which is seen from above, would smear one row of cells down it."""

    def terrace(points):
        return np.minimum(points[:, 2] + 0.2, np.maximum(points[:, 0], points[:, 2] - 0.2))

    lenses = shapes.ring_of_views(MATRIX, 1, 45) + shapes.ring_of_views(MATRIX, 3, 55, step=8)
    camera = MultiView([photograph_of(terrace, each).decoded() for each in lenses], lenses, upright=True)
    grid = Grid((60, 300), (0.002, 0.01), origin=(-0.3, 0.3))
    heights = np.broadcast_to(np.where(grid.centres()[0] < 0, 0.2, -0.2), grid.shape)
    surfrec.reconstruct(surfrec.cameras.Heights(heights, grid, 0)).export(
        tmp_path / "a.obj", photographs=camera, max_vertices=40
    )
    _, points, grey = from_file(tmp_path / "a.obj")
    on_wall = np.abs(points[:, 2]) < 0.15
    assert on_wall.mean() > 0.01
    assert np.corrcoef(grey[on_wall], paint(points[on_wall] * [0, 1, 1]))[0, 1] > 0.8
