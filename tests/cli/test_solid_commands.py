"""Solids in result folders, through the commands."""

import json
import shutil

import laspy
import numpy as np
import pytest
import pyvista
import trimesh
from numpy.testing import assert_allclose
from PIL import Image

import surfrec
from support.helpers import reconstruct_to, run, status_of
from support.shapes import BALL_VOLUME, LENSES, PIXEL, ball, depths_of, plate, seen, write_frames
from surfrec import InputError, Solid, io, measure
from surfrec.solid import fused_of
from surfrec.solids import fused_solid
from surfrec.solids.decimation import _watertight
from surfrec.view.interactive.opengl import can_draw
from surfrec.view.scenes.solid_scene import SolidScene


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    return write_frames(tmp_path_factory.mktemp("solid") / "frames", ball)


@pytest.fixture(scope="module")
def result(frames):
    return reconstruct_to(frames.with_name("result"), "depth", frames, "--bias", 0, "--closed")


def as_json(capsys, *words):
    capsys.readouterr()
    run(*words, "--json")
    return json.loads(capsys.readouterr().out)


def test_a_solid_is_added_only_where_a_height_field_drops_much(frames, examples, tmp_path):
    def made(*words):
        folder = reconstruct_to(tmp_path / "r", "depth", *words)
        assert (folder / "surface.npz").exists()
        return (folder / "solid.npz").exists(), (folder / "mesh.ply").exists()

    assert made(frames) == made(examples / "examples/room", "--shape", "solid") == (True, True)
    assert made(frames, "--shape", "field") == made(examples / "examples/room") == (False, False)


def test_the_height_field_is_the_same_beside_a_solid(frames, result, tmp_path):
    alone = reconstruct_to(tmp_path / "r", "depth", frames, "--bias", 0, "--shape", "field")
    assert (alone / "height.tif").read_bytes() == (result / "height.tif").read_bytes()


def test_the_command_gives_what_python_does(frames, result):
    stored, made = Solid.load(result), Solid().update(io.read_depth(frames, bias=0)).closed()
    assert stored.is_closed
    assert np.array_equal(stored.vertices, made.vertices)
    assert np.array_equal(stored.sigma, made.sigma)


@pytest.mark.parametrize("suffix", ["ply", "obj", "glb", "gltf", "stl"])
def test_mesh_formats_hold_the_solid(result, suffix, tmp_path):
    run("export", result, tmp_path / f"a.{suffix}")
    mesh = trimesh.load(tmp_path / f"a.{suffix}", force="mesh")
    assert mesh.is_volume
    assert_allclose(mesh.volume, Solid.load(result).volume().mean, rtol=1e-5)


def test_other_formats_and_the_flag_keep_the_height_field(result, tmp_path):
    run("export", result, tmp_path / "a.csv")
    run("export", result, tmp_path / "field.vtp", "--shape", "field")
    run("export", result, tmp_path / "solid.vtp")
    cells = np.isfinite(surfrec.load(result).mean).sum()
    assert len(np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)) == cells
    assert pyvista.read(tmp_path / "field.vtp").n_points == cells
    assert np.array_equal(pyvista.read(tmp_path / "solid.vtp")["sigma"], Solid.load(result).sigma)
    assert status_of("export", result, tmp_path / "a.tif", "--shape", "solid") == 2


def test_a_decimated_mesh_stays_closed_and_samples_are_numbered(result, tmp_path):
    run("export", result, tmp_path / "a.ply", "--max-cells", 2000, "--samples", 2)
    first, second = (trimesh.load(tmp_path / f"a_{number}.ply") for number in (1, 2))
    assert first.is_volume
    assert len(first.vertices) == pytest.approx(2000, rel=0.05)
    assert 0 < np.abs(first.vertices - second.vertices).max() < PIXEL


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
@pytest.mark.parametrize("count", [10, 30, 100, 300])
def test_a_thin_part_is_never_pinched_by_decimation(count, tmp_path):
    Solid().update(seen(plate)).closed().export(tmp_path / "a.stl", max_cells=count)
    assert trimesh.load(tmp_path / "a.stl").is_watertight


def test_masks_beside_depth_frames_are_used(frames, tmp_path):
    folder = shutil.copytree(frames, tmp_path / "frames")
    for index, (lens, depth) in enumerate(zip(LENSES, depths_of(ball), strict=True)):
        is_upper = lens.unproject(*np.indices(depth.shape)[::-1], depth)[..., 2] > 0
        Image.fromarray(is_upper).save(folder / f"frame-{index}.depth_mask.png")
    assert -0.07 < Solid().update(io.read_depth(folder)).vertices[:, 2].min() < 0


def test_measure_gives_the_solids_sizes_and_the_fields_heights(result, capsys):
    volume = as_json(capsys, "measure", result)["volume"]
    assert volume["low"] < BALL_VOLUME < volume["high"] < 1.02 * BALL_VOLUME
    assert "net_volume" in as_json(capsys, "measure", result, "--above", 0)


@pytest.mark.parametrize("name", ["mesh.ply", "mesh.stl", "mesh.obj", "cloud.ply", "cloud.xyz"])
def test_compare_takes_a_mesh_or_a_cloud(result, name, tmp_path, capsys):
    smaller = trimesh.creation.icosphere(5, 0.49)
    if name == "mesh.obj":
        smaller.invert()
    if name == "cloud.xyz":
        np.savetxt(tmp_path / name, smaller.vertices)
    else:
        (smaller if name.startswith("mesh") else trimesh.PointCloud(smaller.vertices)).export(tmp_path / name)
    found = as_json(capsys, "compare", result, tmp_path / name)
    assert found["bias"] == pytest.approx(0.01, abs=0.001)
    assert found["coverage"] < 0.05
    assert found["completeness"] == 1
    assert measure.compare(*io.read_reference(tmp_path / name, Solid.load(result))).bias == found["bias"]


def test_compare_leaves_out_what_only_one_of_them_has(tmp_path, capsys):
    Solid().update(seen(ball, slice(0, 1))).save(tmp_path / "half")
    np.savetxt(tmp_path / "ball.xyz", trimesh.creation.icosphere(5, 0.5).vertices)
    found = as_json(capsys, "compare", tmp_path / "half", tmp_path / "ball.xyz")
    assert 0.35 < found["completeness"] < 0.55  # one view sees 42% of a ball from six radii
    assert found["rmse"] < PIXEL / 2


@pytest.mark.parametrize("name", ["cut.ply", "cut.stl", "far.obj"])
def test_a_reference_that_cannot_be_used_is_named(result, name, tmp_path, capsys):
    trimesh.creation.icosphere(3, 500 if name.startswith("far") else 0.5).export(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: None if name.startswith("far") else path.stat().st_size * 3 // 4])
    assert status_of("compare", result, path) == 2
    assert name in capsys.readouterr().err


def test_an_update_adds_to_the_solid(tmp_path, capsys):
    folder = reconstruct_to(tmp_path / "r", "depth", write_frames(tmp_path / "top", ball, slice(0, 4)), "--closed")
    assert "is invented" in capsys.readouterr().err
    reconstruct_to(folder, "depth", write_frames(tmp_path / "rest", ball, slice(4, None)), "--update", folder)
    solid = as_json(capsys, "info", folder)["solid"]
    assert [source["views"] for source in solid["sources"]] == [4, 12]
    assert solid["closed"]
    assert solid["inferred_share"] < 0.001


def test_other_data_and_saving_from_python_lose_nothing(result, tmp_path, capsys):
    folder = shutil.copytree(result, tmp_path / "r")
    reconstruct_to(
        folder, "depth", write_frames(tmp_path / "more", ball, slice(3, 5)), "--update", folder, "--shape", "field"
    )
    assert "stays as it was" in capsys.readouterr().err
    assert np.array_equal(Solid.load(folder).vertices, Solid.load(result).vertices)
    Solid.load(folder).update(seen(ball, slice(0, 1))).save(folder)
    assert len(surfrec.load(folder).sources) == len(Solid.load(folder).sources) == 2


def test_a_folder_with_only_a_solid_says_so(frames, tmp_path, capsys):
    Solid().update(seen(ball, slice(0, 3))).save(folder := tmp_path / "r")
    run("info", folder)
    assert "vertices" in capsys.readouterr().out
    with pytest.raises(InputError, match="holds only a solid"):
        surfrec.load(folder)
    assert len(Solid.load(reconstruct_to(folder, "depth", frames, "--update", folder)).sources) == 2


def test_bad_flags_and_a_damaged_store_are_refused(frames, result, tmp_path, capsys):
    assert status_of("depth", frames, "--closed", "--shape", "field", "-o", tmp_path / "a") == 2
    assert status_of("depth", frames, "--voxel", 0, "-o", tmp_path / "a") == 2
    store = shutil.copytree(result, tmp_path / "r") / "solid.npz"
    store.write_bytes(store.read_bytes()[:5000])
    assert status_of("measure", store.parent) == 2
    assert "solid.npz: it is damaged" in capsys.readouterr().err


@pytest.mark.skipif(not can_draw(), reason="VTK cannot draw: OpenGL is not installed")
def test_pictures_show_the_solid_and_the_next_views(tmp_path):
    Solid().update(seen(ball, slice(0, 3))).save(folder := tmp_path / "r", pictures=True)
    run("view", folder, "--screenshot", tmp_path / "a.png", "--layer", "sigma", "--envelope")
    for picture in (folder / "preview.png", tmp_path / "a.png"):
        red, green, blue = np.moveaxis(np.array(Image.open(picture), int), -1, 0)[:3]
        assert np.mean(red + green + blue < 700) > 0.1
        assert np.sum(green > np.maximum(red, blue) + 50) > 500  # the arrows
    assert "Where to look next" in (folder / "report.html").read_text()
    assert status_of("view", folder, "--screenshot", tmp_path / "a.png", "--exaggeration", 2) == 2


def test_a_click_reads_a_vertex_and_a_drag_measures_between_two(result):
    scene = SolidScene(fused_of(solid := Solid.load(result)).mesh)
    top, bottom = solid.vertices[:, 2].argmax(), solid.vertices[:, 2].argmin()
    assert f"from {solid.support[top]} views" in scene.reading(top)
    _, length, _, sigma, _ = scene.profile(top, bottom).words.split()
    assert abs(float(length) - 1) < 3 * float(sigma) < PIXEL


@pytest.mark.slow
def test_the_demo_holds_its_truth(tmp_path, capsys):
    reconstruct_to(tmp_path / "r", "demo", "object")
    assert "The 95% intervals hold 9" in capsys.readouterr().out
    assert as_json(capsys, "measure", tmp_path / "r")["volume"]["value"] == pytest.approx(136.6e-6, rel=0.03)


def test_loading_finds_no_mesh_again(result, tmp_path, monkeypatch):
    monkeypatch.setattr(fused_solid, "mesh_of_seen", lambda _: pytest.fail("it was meshed again"))
    loaded = Solid.load(result)
    assert_allclose(loaded.vertices, trimesh.load(result / "mesh.ply", process=False).vertices, atol=1e-6)
    assert loaded.volume().mean == pytest.approx(BALL_VOLUME, rel=0.01)
    run("export", result, tmp_path / "a.glb", "--max-cells", 500)


def test_packed_sums_take_an_update_as_the_exact_ones_do(tmp_path):
    (first := Solid().update(seen(ball, slice(0, None, 2)))).save(tmp_path / "r")
    assert np.array_equal(Solid.load(tmp_path / "r").sigma, first.sigma)
    exact, packed = (each.update(seen(ball, slice(1, None, 2))) for each in (first, Solid.load(tmp_path / "r")))
    distance, sigma = exact.distance(packed.vertices[::20])
    assert np.percentile(np.abs(distance) / sigma, 99) < 0.05
    assert np.median(packed.sigma) == pytest.approx(np.median(exact.sigma), rel=0.004)  # as each sum is rounded


def test_decimating_parts_the_sides_that_it_pinched():
    """Two tetrahedra share one edge, and a fin stands on another."""
    points = np.array([[0, 0, 0], [0, 0, 1], [1, 0, 0], [1, 1, 0], [-1, 0, 0], [-1, -1, 0], [2, 2, 2]], float)
    faces = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    faces = np.vstack([faces, np.where(faces > 1, faces + 2, faces), [[2, 3, 6], [3, 2, 6]]])
    parted = trimesh.Trimesh(*_watertight(points, faces))
    assert parted.is_watertight
    assert parted.volume == pytest.approx(trimesh.Trimesh(points, faces).volume, rel=0.1)


def test_a_solid_is_a_point_cloud_that_says_what_is_inferred(result, tmp_path):
    run("export", result, tmp_path / "a.laz", "--shape", "solid")
    cloud, mesh = laspy.read(tmp_path / "a.laz"), Solid.load(result).to_pyvista()
    assert_allclose(np.column_stack([cloud.xyz, cloud.sigma]), np.column_stack([mesh.points, mesh["sigma"]]), atol=1e-6)
    np.testing.assert_array_equal(cloud.inferred, mesh["inferred"])
