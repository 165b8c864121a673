"""From a folder of tagged photographs to a map, with and without control."""

import json
import shutil
import sys

import laspy
import numpy as np
import pytest
import rasterio
from pyproj import Transformer

import surfrec
from support.flights import CAMERAS, CRS, MIDDLE, height_at, paint, photograph, photographs, save_tagged
from support.helpers import coverage, read_tif, reconstruct_to, run, status_of
from support.map_files import US_FOOT
from surfrec import io

pytest.importorskip("pycolmap")
GPS_BIAS = np.array([0.8, -0.6, 3.0])
X, Y = (np.ravel(each) for each in np.meshgrid(MIDDLE[0] + [-15, -5, 5, 15], MIDDLE[1] + [-15, -5, 5, 15]))
POINTS = np.column_stack([X, Y, height_at(X, Y)])
CHECKED = [1, 6, 9, 14]  # the numbers of the checkpoints among those


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("site") / "photographs", np.random.default_rng(0)
    for k, (camera, image) in enumerate(zip(CAMERAS, photographs(), strict=True)):
        save_tagged(folder / f"shot {k}.jpg", image, rng.normal(camera.centre + GPS_BIAS, 0.2))
    return folder


@pytest.fixture(scope="module")
def by_gps(folder):
    return reconstruct_to(folder.parent / "by-gps", "multiview", folder)


def error_and_sigma(result):
    surface = surfrec.load(result)
    x, y = surface.grid.centres()
    among_points = (np.abs(x - MIDDLE[0]) < 15) & (np.abs(y - MIDDLE[1]) < 15)
    return (surface.mean - height_at(x, y))[among_points], surface.sigma[among_points]


def assert_corrected(result):
    error, sigma = error_and_sigma(result)
    assert coverage(error, sigma) > 0.9
    assert np.median(sigma) < 0.2  # a pixel on the ground


def test_gps_alone_gives_a_sigma_that_owns_up_to_its_bias(by_gps):
    error, sigma = error_and_sigma(by_gps)
    assert coverage(error, sigma) == 1
    assert np.median(sigma) == pytest.approx(np.hypot(4, 0.03 * 50), rel=0.1)  # GPS, and the focal length at most
    assert np.nanmedian(read_tif(by_gps / "shape_sigma.tif")) < 0.2
    assert not list(by_gps.parent.glob(".by-gps*"))


def test_the_kept_model_gives_the_same_again_and_the_last_line_says_what_is_known(by_gps, folder, tmp_path, capsys):
    again = reconstruct_to(tmp_path / "r", "multiview", folder, "--cameras", by_gps / "colmap")
    assert np.median(error_and_sigma(again)[1]) == pytest.approx(np.median(error_and_sigma(by_gps)[1]), rel=1e-3)
    last = capsys.readouterr().out.splitlines()[-1]
    assert all(words in last for words in ("The shape is known to ±0.", "the position to ±4.", "--control"))


@pytest.mark.parametrize("how", ["update", "option", "tiles"])
def test_unmarked_points_correct_it_and_a_mistyped_one_is_left_out(by_gps, folder, tmp_path, capsys, how):
    typed = POINTS + np.pad([[2.0]], ((5, 10), (2, 0)))
    np.savetxt(points := tmp_path / "points.csv", typed, delimiter=",", header="x,y,z", comments="")
    words = [
        "multiview",
        folder,
        "--cameras",
        by_gps / "colmap",
        "--control",
        points,
        *["--tile", 96] * (how == "tiles"),
    ]
    words = ["fuse", points, "--crs", CRS, "--update", by_gps] if how == "update" else words
    assert_corrected(result := reconstruct_to(tmp_path / "r", *words, "--noise", 0.02))
    verdicts = json.loads((result / "summary.json").read_text())["errors"][0]["control"]
    (wrong,) = [each for each in verdicts if not each["used"]]
    assert (wrong["x"], wrong["y"], wrong["residual"]) == pytest.approx((*POINTS[5, :2], -2), abs=0.3)
    assert len(verdicts) == 16
    assert "The 15 points that were used" in capsys.readouterr().out


@pytest.mark.parametrize("has_poses", [False, True])
@pytest.mark.slow
def test_marks_correct_it_and_a_mistyped_one_is_named(by_gps, folder, tmp_path, capsys, has_poses):
    rows = [CRS]
    for number, point in enumerate(POINTS):
        seen = [(k, camera.project(point)[:2]) for k, camera in enumerate(CAMERAS)]
        typed = " ".join(map(str, point + np.array([0, 90, 0]) * (number == 3)))
        rows += [f"{typed} {x:.1f} {y:.1f} shot {k}.jpg p{number}" for k, (x, y) in seen if 0 < x < 319 and 0 < y < 239]
    (marks := tmp_path / "gcp_list.txt").write_text("\n".join(rows))
    poses = ["--cameras", by_gps / "colmap"] * has_poses
    assert_corrected(reconstruct_to(tmp_path / "r", "multiview", folder, "--control", marks, *poses))
    assert "p3 lies 90 m from where the other points put it" in capsys.readouterr().err


def test_marks_in_a_local_frame_give_its_unit_and_override_gps(by_gps, folder, tmp_path):
    rows = ["local feet"]
    for point in POINTS:
        seen = [(k, camera.project(point)[:2]) for k, camera in enumerate(CAMERAS)]
        typed = " ".join(map(str, (point - MIDDLE) / 0.3048))
        rows += [f"{typed} {x:.1f} {y:.1f} shot {k}.jpg" for k, (x, y) in seen if 0 < x < 319 and 0 < y < 239]
    (marks := tmp_path / "marks.txt").write_text("\n".join(rows))
    words = ["multiview", folder, "--cameras", by_gps / "colmap", "--control", marks]
    surface = surfrec.load(reconstruct_to(tmp_path / "r", *words))
    found = surface.at(*(POINTS - MIDDLE).T[:2] / 0.3048)
    assert surface.grid.unit == "ft"
    assert np.nanmedian(np.abs(0.3048 * found.mean - POINTS[:, 2])) < 0.2  # a pixel


@pytest.mark.slow
def test_strays_and_another_site_are_named_and_left_out(folder, tmp_path, capsys):
    mixed = shutil.copytree(folder, tmp_path / "mixed")
    save_tagged(mixed / "stray.jpg", photograph(CAMERAS[0], texture=paint(8)), MIDDLE)
    for k in range(4):
        save_tagged(mixed / f"other {k}.jpg", photograph(CAMERAS[k], texture=paint(9)), CAMERAS[k].centre + 900)
    assert coverage(*error_and_sigma(reconstruct_to(tmp_path / "r", "multiview", mixed))) == 1
    warnings = capsys.readouterr().err
    assert "another place than the rest: other 0.jpg, other 1.jpg" in warnings
    assert "match no other photograph well enough: stray.jpg" in warnings


def test_no_overlap_and_no_pycolmap_are_plain_refusals(tmp_path, capsys, monkeypatch):
    for k in range(3):
        save_tagged(tmp_path / "a" / f"{k}.jpg", photograph(CAMERAS[k], texture=paint(k)), CAMERAS[k].centre)
    assert status_of("multiview", tmp_path / "a", "-o", tmp_path / "r") == 2
    assert "must overlap" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    assert status_of("multiview", tmp_path / "a", "-o", tmp_path / "r") == 2
    assert "`pip install pycolmap`" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_an_update_keeps_the_computed_poses(by_gps, tmp_path):
    np.savetxt(tmp_path / "points.xyz", POINTS)
    updated = reconstruct_to(tmp_path / "r", "fuse", tmp_path / "points.xyz", "--noise", 0.02, "--update", by_gps)
    assert (updated / "colmap" / "images.bin").read_bytes() == (by_gps / "colmap" / "images.bin").read_bytes()


def test_a_backdrop_that_stays_in_place_is_named(tmp_path, capsys):
    backdrop = paint(5, (240, 320)).clip(0, 255).astype(np.uint8)
    for k, image in enumerate(photographs()[:3]):
        save_tagged(tmp_path / "in" / f"{k}.jpg", np.where(np.indices(image.shape)[1] < 200, backdrop, image), MIDDLE)
    status_of("multiview", tmp_path / "in", "-o", tmp_path / "r", "--no-pictures")
    assert "turntable" in capsys.readouterr().err


def save_marks(path, moved=0.0):
    """The targets are T0 to T11 and CP0 to CP3, of which the last may be surveyed too high."""
    rows, names = [CRS], iter(f"T{k}" for k in range(12))
    for number, point in enumerate(POINTS):
        name = f"CP{CHECKED.index(number)}" if number in CHECKED else next(names)
        typed = " ".join(map(str, point + np.array([0, 0, moved]) * (name == "CP3")))
        seen = [(k, camera.project(point)[:2]) for k, camera in enumerate(CAMERAS)]
        rows += [f"{typed} {x:.1f} {y:.1f} shot {k}.jpg {name}" for k, (x, y) in seen if 0 < x < 319 and 0 < y < 239]
    path.write_text("\n".join(rows))
    return path


def checked(result):
    return json.loads((result / "summary.json").read_text())["checkpoints"]


@pytest.mark.slow
def test_checkpoints_do_not_move_the_surface_and_are_reported_as_the_standard_asks(folder, tmp_path, capsys):
    words = ["multiview", folder, "--checkpoints", "cp*", "--work", tmp_path / "work", "--control"]
    right = reconstruct_to(tmp_path / "right", *words, save_marks(tmp_path / "a.txt"))
    run(*words, save_marks(tmp_path / "b.txt", moved=2.0), "-o", wrong := tmp_path / "wrong")
    np.testing.assert_allclose(read_tif(wrong / "height.tif"), read_tif(right / "height.tif"), atol=1e-4)

    points, found = checked(right)["points"], checked(right)["statistics"]
    residuals, sigmas = (np.array([each[key] for each in points]) for key in ("residual", "sigma"))
    assert (np.abs(residuals) < 3 * sigmas).all()
    assert sigmas.max() < 0.4  # two pixels on the ground
    assert found["horizontal"]["rmse"] == pytest.approx(np.sqrt(np.mean(np.sum(residuals[:, :2] ** 2, axis=1))))
    assert found["vertical"]["accuracy"] == pytest.approx(np.hypot(found["vertical"]["rmse"], 0.02))
    assert checked(wrong)["statistics"]["vertical"]["rmse"] == pytest.approx(2 / 4**0.5, abs=0.1)
    assert "only 4 checkpoints" in capsys.readouterr().out
    report = (wrong / "report.html").read_text(encoding="utf-8")
    assert all(
        words in report for words in ("RMSE_H", "sigma predicted", "(GSD)", "Reprojection error", "focal length")
    )


def test_checkpoints_alone_test_gps_and_too_few_give_no_statement(by_gps, folder, tmp_path, capsys):
    words = ["multiview", folder, "--cameras", by_gps / "colmap", "--control", save_marks(tmp_path / "a.txt")]
    found = checked(reconstruct_to(tmp_path / "r", *words, "--checkpoints", "*"))["statistics"]
    assert [found[axis]["mean"] for axis in ("east", "north")] == pytest.approx(GPS_BIAS[:2], abs=0.6)
    assert found["vertical"]["mean"] == pytest.approx(np.mean(error_and_sigma(by_gps)[0]), abs=0.2)
    assert not checked(reconstruct_to(tmp_path / "r", *words, "--checkpoints", "CP0,CP1"))["statistics"]
    assert "2 checkpoint(s) are too few" in capsys.readouterr().out
    assert status_of(*words, "--checkpoints", "CP9", "-o", tmp_path / "none") == 2
    assert "no point named 'CP9'" in capsys.readouterr().err


def test_the_flight_is_described(by_gps):
    """Photographs of 64 by 48 m lie 10 m apart along their short side, and 14 m along the long one."""
    (source,) = json.loads((by_gps / "summary.json").read_text())["sources"]
    assert source["flight"]["ground_resolution"] == pytest.approx(0.2, rel=0.05)
    assert [source["flight"][f"{kind}_overlap"] for kind in ("forward", "side")] == pytest.approx([0.8, 0.8], abs=0.1)
    assert 0 < source["reprojection_error"] < 1


@pytest.mark.parametrize("has_poses", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_another_crs_in_feet_holds_the_same_site(by_gps, folder, tmp_path, has_poses):
    feet = "+proj=tmerc +lon_0=12 +lat_0=45 +k=0.9999 +x_0=400000 +datum=WGS84 +units=us-ft"  # whose north is 2° off
    words = [
        "--control",
        save_marks(tmp_path / "a.txt"),
        "--checkpoints",
        "CP*",
        *["--cameras", by_gps / "colmap"] * has_poses,
    ]
    result = reconstruct_to(tmp_path / "r", "multiview", folder, "--crs", feet, *words)
    surface, places = surfrec.load(result), Transformer.from_crs(CRS, feet, always_xy=True).transform(X, Y)
    found = surface.at(*places) * US_FOOT
    assert np.abs(found.mean - POINTS[:, 2]).max() < 3 * found.sigma.max() < 1
    assert checked(result)["points"][0]["x"] == pytest.approx(places[0][CHECKED[0]], abs=0.01)
    assert checked(result)["statistics"]["vertical"]["rmse"] < 0.2 / US_FOOT
    assert io.read_grid(result / "orthophoto.tif").same_crs(feet)


@pytest.mark.parametrize(("crs", "cause"), [("EPSG:4326", "no projected map"), ("EPSG:3857", "not true to scale")])
def test_a_crs_that_would_distort_is_refused(by_gps, folder, tmp_path, capsys, crs, cause):
    assert status_of("multiview", folder, "--cameras", by_gps / "colmap", "--crs", crs, "-o", tmp_path / "r") == 2
    assert cause in capsys.readouterr().err


def test_a_boundary_cuts_every_map(by_gps, folder, tmp_path, capsys):
    def words(east):
        triangle = MIDDLE[:2] + np.array([[east - 10, -10], [east + 10, -10], [east, 10]])
        (path := tmp_path / "site.geojson").write_text(
            json.dumps({"type": "Polygon", "coordinates": [triangle.tolist()]})
        )
        return "multiview", folder, "--cameras", by_gps / "colmap", "--boundary", path

    result = reconstruct_to(tmp_path / "r", *words(0))
    for name in ("height", "orthophoto"):
        with rasterio.open(result / f"{name}.tif") as file:
            assert np.count_nonzero(file.dataset_mask()) * file.res[0] ** 2 == pytest.approx(200, rel=0.1)
    assert status_of(*words(500), "-o", tmp_path / "far") == 2
    assert "site.geojson: no two photographs show it" in capsys.readouterr().err


def test_the_cloud_has_colours_and_says_which_points_are_inferred(by_gps, tmp_path):
    run("export", by_gps, tmp_path / "a.laz")
    cloud, is_shown = laspy.read(tmp_path / "a.laz"), np.isfinite(read_tif(by_gps / "height.tif"))
    is_inferred = read_tif(by_gps / "support.tif")[is_shown] == 0
    assert 0 < is_inferred.mean() < 0.5
    np.testing.assert_array_equal([cloud.inferred, cloud.synthetic], [is_inferred] * 2)
    np.testing.assert_array_equal(cloud.red // 257, read_tif(by_gps / "texture.tif")[is_shown][:, 0])


def test_an_update_keeps_the_orthophoto(by_gps, tmp_path):
    np.savetxt(points := tmp_path / "points.csv", POINTS, delimiter=",", header="x,y,z", comments="")
    result = reconstruct_to(tmp_path / "r", "fuse", points, "--crs", CRS, "--noise", 0.02, "--update", by_gps)
    assert (result / "orthophoto.tif").read_bytes() == (by_gps / "orthophoto.tif").read_bytes()
