"""Each command from files, as people have them, to a result."""

import io
import json
import struct
import sys
from types import SimpleNamespace

import numpy as np
import pyproj
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from support.helpers import (
    GROUND,
    SITE,
    flight,
    read_tif,
    reconstruct_to,
    rms,
    run,
    status_of,
    stereo_scene,
    thinned,
    write_tif,
)
from surfrec.cameras import render
from surfrec.io.poses.shots import local_to_map

CAMERAS, IMAGES, DEPTHS = flight()


def save(path, image):
    path.parent.mkdir(exist_ok=True)
    Image.fromarray((65535 * np.nan_to_num(image).clip(0, 1)).astype("u2")).save(path)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_stereo_with_and_without_calibration(tmp_path, capsys):
    left, right, truth = stereo_scene()
    for name, image in (("im0.png", left), ("im1.png", right)):
        save(tmp_path / "pair" / name, image / 1.5)
    plain = reconstruct_to(tmp_path / "plain", "stereo", tmp_path / "pair")
    assert "disparity only" in capsys.readouterr().err
    assert np.median(np.abs(read_tif(plain / "disparity.tif") - truth)) < 0.1
    (tmp_path / "pair" / "calib.txt").write_text("cam0=[ 200 0 80 ; 0 200 48 ; 0 0 1 ]\n doffs= 6 \nbaseline= 100\n")
    assert read_tif(reconstruct_to(tmp_path / "r", "stereo", tmp_path / "pair") / "depth.tif")[48, 90] == pytest.approx(
        1000, rel=0.01
    )


def test_photometric_names_a_missing_image_and_can_skip_it(tmp_path, capsys):
    lights, relief = [[0.5 * np.cos(k), 0.5 * np.sin(k), 1] for k in range(7)], GROUND[:40, :40] / 2
    for k, light in enumerate(lights[:6]):
        save(tmp_path / "coin" / f"{k}.png", 0.8 * render.lit(relief, light))
    (tmp_path / "coin" / "a.lp").write_text(
        "".join(f"D:\\rti\\{k}.JPG {x} {y} {z}\n" for k, (x, y, z) in enumerate(lights))
    )
    assert status_of("photometric", tmp_path / "coin", "-o", tmp_path / "r") == 2
    assert "--skip 6.JPG" in capsys.readouterr().err
    result = reconstruct_to(tmp_path / "r", "photometric", tmp_path / "coin", "--skip", "6.JPG")
    assert np.std(read_tif(result / "height.tif") - relief) < 0.1
    assert read_tif(result / "normals.tif").shape == (40, 40, 3)


@pytest.mark.parametrize("tiles", [(), ("--tile", 40)])
def test_normals_whole_and_in_tiles(tmp_path, tiles):
    Image.fromarray(np.rint(127.5 * (render.normals(GROUND / 2) + 1)).astype("u1")).save(tmp_path / "n.png")
    result = reconstruct_to(tmp_path / "r", "normals", tmp_path / "n.png", *tiles)
    assert rms(read_tif(result / "height.tif") - (GROUND - GROUND.mean()) / 2) < 0.05


def test_shading_with_a_start_that_has_a_void(tmp_path):
    coarse, words = GROUND.reshape(12, 8, 12, 8).mean(axis=(1, 3)), []
    coarse[5, 5] = np.nan
    for azimuth in (30, 150, 270):
        words += [
            write_tif(tmp_path / f"{azimuth}.tif", render.sunlit(GROUND, SITE, (azimuth, 40)), 2),
            "--sun",
            f"{azimuth},40",
        ]
    result = reconstruct_to(
        tmp_path / "r", "shading", *words, "--start", write_tif(tmp_path / "dem.tif", coarse, 16), "--start-cell", 16
    )
    assert rms(read_tif(result / "height.tif") - GROUND) < 0.1


def write_poses(folder, kind):
    turns = [Rotation.from_matrix(camera.pose[:3, :3].T) for camera in CAMERAS]
    rows = [
        [*np.roll(turn.as_quat(), 1), *-turn.apply(camera.centre.copy())]
        for turn, camera in zip(turns, CAMERAS, strict=True)
    ]
    if kind == "text":
        (folder / "cameras.txt").write_text("1 SIMPLE_PINHOLE 320 280 480 160 140\n")  # for images of twice the size
        (folder / "images.txt").write_text(
            "".join(f"{k} {' '.join(map(str, row))} 1 view {k}.png\n\n" for k, row in enumerate(rows))
        )
    elif kind == "binary":
        (folder / "cameras.bin").write_bytes(struct.pack("<QIiQQ4d", 1, 1, 1, 160, 140, 240, 240, 80, 70))
        shots = (
            struct.pack("<I7dI", k, *row, 1) + f"view {k}.png\0".encode() + struct.pack("<Q2dq", 1, 0, 0, -1)
            for k, row in enumerate(rows)
        )
        (folder / "images.bin").write_bytes(struct.pack("<Q", 4) + b"".join(shots))
    elif kind == "opensfm":
        shots = {
            f"view {k}.png": {"camera": "c", "rotation": turns[k].as_rotvec().tolist(), "translation": row[4:]}
            for k, row in enumerate(rows)
        }
        (folder / "r.json").write_text(
            json.dumps([{"cameras": {"c": {"focal": 1.5, "width": 160, "height": 140}}, "shots": shots}])
        )
        return [folder / "r.json"]
    else:
        np.savetxt(folder / "K.txt", CAMERAS[0].matrix)
        angles = [
            Rotation.from_matrix(camera.pose[:3, :3] * [1, -1, -1]).as_euler("XYZ", degrees=True) for camera in CAMERAS
        ]
        lines = (",".join(map(str, [f"view {k}", *CAMERAS[k].centre, *angles[k]])) for k in range(4))
        (folder / "opk.csv").write_text("\n".join(["filename,x,y,z,omega,phi,kappa", *lines]))
        return [folder / "opk.csv", "--intrinsics", folder / "K.txt"]
    return [folder]


def on_site(tmp_path):
    return "--like", write_tif(tmp_path / "site.tif", GROUND, 2, SITE.bounds[:2])


def error_of(result):
    return np.median(np.abs(read_tif(result / "height.tif") - GROUND)[read_tif(result / "support.tif") > 0])


@pytest.mark.parametrize("kind", ["text", "binary", "opensfm", "angles"])
def test_multiview_reads_every_kind_of_pose_and_takes_more_photographs(tmp_path, kind):
    for k, image in enumerate(IMAGES):
        save(tmp_path / "ab"[k % 2] / f"view {k}.png", image)
    poses = "--cameras", *write_poses(tmp_path, kind)
    first = reconstruct_to(tmp_path / "first", "multiview", tmp_path / "a", *poses, *on_site(tmp_path))
    second = reconstruct_to(tmp_path / "second", "multiview", tmp_path / "b", *poses, "--update", first)
    assert max(error_of(first), error_of(second)) < 0.6
    assert read_tif(second / "support.tif").max() == 4


def test_an_unsupported_lens_is_named(tmp_path, capsys):
    save(tmp_path / "a" / "view 0.png", IMAGES[0])
    write_poses(tmp_path, "text")
    (tmp_path / "cameras.txt").write_text("1 EQUIRECTANGULAR 160 140 160 140\n")
    assert status_of("multiview", tmp_path / "a", "--cameras", tmp_path, "-o", tmp_path / "r") == 2
    assert "EQUIRECTANGULAR" in capsys.readouterr().err


def test_a_local_frame_reaches_utm():
    similarity, crs = local_to_map((15, 0.001, 40), np.zeros(3))  # on a central meridian, where the scale is 0.9996
    np.testing.assert_allclose(similarity @ [100, 0, 0, 1], [500_099.96, 110.53, 40, 1], atol=0.01)
    assert pyproj.CRS(crs).to_epsg() == 32633


@pytest.mark.parametrize("kind", ["matrices", "trajectory"])
def test_depth_frames(tmp_path, kind):
    (folder := tmp_path / "room").mkdir()
    np.savetxt(folder / "camera-intrinsics.txt", CAMERAS[0].matrix)
    for k, (camera, depth) in enumerate(zip(CAMERAS, DEPTHS, strict=True)):
        save(folder / (f"frame-{k:04}.depth.png" if kind == "matrices" else f"depth/{k}.5.png"), depth * 200 / 65535)
        save(
            folder / (f"frame-{k:04}.conf.png" if kind == "matrices" else f"confidence/{k}.5.png"),
            1.0 * (np.indices(depth.shape)[0] > 9),
        )
        np.savetxt(folder / f"frame-{k:04}.pose.txt", camera.pose)
    if kind == "trajectory":
        np.savetxt(
            folder / "groundtruth.txt",
            [[k + 0.5, *c.centre, *Rotation.from_matrix(c.pose[:3, :3]).as_quat()] for k, c in enumerate(CAMERAS)],
        )
    assert (
        error_of(reconstruct_to(tmp_path / "r", "depth", folder, "--scale", 200, "--noise", 1e-6, *on_site(tmp_path)))
        < 0.05
    )


def test_a_stream_that_ends_in_mid_line_keeps_its_whole_lines(tmp_path, monkeypatch, capsys):
    data = thinned(GROUND, 1, noise=0.3).astype("<f4").tobytes()[:-10]
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(data)))
    result = reconstruct_to(tmp_path / "r", "scan", "-", "--width", 96)
    assert "95 complete lines" in capsys.readouterr().err
    assert rms(read_tif(result / "height.tif") - GROUND[:95]) < 0.15


def test_track_smooths_and_goes_on_without_the_old_surveys(tmp_path):
    paths = [
        write_tif(tmp_path / f"2024-0{k + 1}-20.tif", thinned(GROUND[:40, :40] + k / 10, 0.6, k, 0.2)) for k in range(3)
    ]
    options = ("--noise", 0.2, "--dynamics", "random-walk:rate=0.02,length=30")
    whole, smooth = (
        reconstruct_to(tmp_path / f"r{len(more)}", "track", *paths, *options, *more) for more in ((), ("--smooth",))
    )
    earlier = reconstruct_to(tmp_path / "r", "track", *paths[:2], *options)
    paths[0].unlink()
    run("track", paths[2], "--noise", 0.2, "--update", earlier, "--no-pictures")
    np.testing.assert_allclose(read_tif(earlier / "height.tif"), read_tif(whole / "height.tif"), atol=1e-5)
    assert summary(earlier)["epochs"][2]["net"]["value"] > 0
    before, after = (
        rms(read_tif(each / "epochs" / "0001-2024-01-20" / "height.tif") - GROUND[:40, :40]) for each in (whole, smooth)
    )
    assert after < 0.95 * before
