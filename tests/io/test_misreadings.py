"""What a file says in a less usual way is read as it is meant, or named. It is never taken for zero, or dropped."""

import gzip
import json

import numpy as np
import pyproj
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image
from scipy.spatial.transform import Rotation

import surfrec
from support.helpers import texture
from support.posed_files import (
    MATRIX,
    OPENGL,
    depth_folder,
    millimetres,
    quaternions,
    room_depths,
    room_poses,
    rows_of,
    save,
)
from surfrec import InputError, SurfrecWarning, io
from surfrec.io.calibration.intrinsics import read_intrinsics_for
from surfrec.io.images.focus_files import read_focus
from surfrec.io.images.microscopes import layout_of
from surfrec.io.images.pixels import read_grey, read_image, read_mask, stored_shape
from surfrec.io.images.satellite_files import _in_chip, _warn_of_another_size
from surfrec.io.maps.format_detection import open_heights
from surfrec.io.photographs.image_folders import apart_from_masks, stored_mask
from surfrec.io.poses.pose_files import read_poses

STACK = (60_000 * np.array([texture((40, 48), seed) for seed in range(5)])).astype(np.uint16)


@pytest.mark.parametrize("header", ["name\tx\ty\tz\n", ""])
def test_a_number_in_a_name_between_tabs_is_no_coordinate(tmp_path, header):
    points = np.random.default_rng(0).uniform(10, 60, (30, 3)).round(2)
    text = header + "".join(f"Peg {k}\t{x}\t{y}\t{z}\n" for k, (x, y, z) in enumerate(points))
    cloud = open_heights(save(tmp_path / "pegs.txt", text))
    assert_allclose(np.column_stack([cloud.x, cloud.y, cloud.z]), points)


def test_a_prj_goes_with_a_packed_table(tmp_path):
    (tmp_path / "site.xyz.gz").write_bytes(gzip.compress(b"500000 4100000 1\n500001 4100000 2\n500000 4100001 3\n"))
    save(tmp_path / "site.prj", pyproj.CRS(26910).to_wkt())
    assert pyproj.CRS(open_heights(tmp_path / "site.xyz.gz").crs).to_epsg() == 26910


def transforms(folder, whole=None, each=None):
    frames = [
        {"file_path": f"{k}.png", "transform_matrix": (pose @ OPENGL).tolist(), "depth_file_path": f"depth/{k}.png"}
        | (each or {})
        for k, pose in enumerate(room_poses())
    ]
    for k, depth in enumerate(room_depths()):
        save(folder / f"depth/{k}.png", millimetres(depth))
    lens = {"w": 160, "h": 140, "fl_x": 170, "cx": 80, "cy": 70}
    return save(folder / "transforms.json", json.dumps(lens | (whole or {}) | {"frames": frames}))


def test_nerf_distortion_as_a_list_and_masks_by_their_paths(tmp_path):
    mask = save(tmp_path / "parts/a.png", np.full((14, 16), 255, np.uint8))
    path = transforms(tmp_path, {"distortion_params": [-0.2, 0.1, 0.05, 0, 0.01, 0.02]}, {"mask_path": "parts/a.png"})
    shot = read_poses(path).shots[0]
    assert (shot.camera.distortion, shot.mask) == ((-0.2, 0.1, 0.01, 0.02, 0.05), mask)


def test_a_nerf_lens_that_is_not_understood_is_named(tmp_path):
    with pytest.warns(SurfrecWarning, match="dist_coeffs is not understood"):
        read_poses(transforms(tmp_path, {"dist_coeffs": [-0.2, 0, 0, 0]}))
    with pytest.raises(InputError, match="fisheye"):
        io.read_depth(transforms(tmp_path, {"camera_model": "OPENCV_FISHEYE"}).parent)


def test_geocentric_poses_come_onto_a_map_with_z_up(tmp_path):
    centre = np.array(pyproj.Transformer.from_crs(4979, 4978, always_xy=True).transform(9, 45, 300))
    turn = Rotation.from_euler("xz", [45, 99], degrees=True) * Rotation.from_euler("x", 180, degrees=True)
    save(
        tmp_path / "images.txt",
        rows_of([1], [turn.inv().as_quat(scalar_first=True)], [-turn.inv().apply(centre)], ["1 a.png"]),
    )
    save(tmp_path / "cameras.txt", "1 PINHOLE 160 140 170 170 80 70\n")
    save(tmp_path / "model.prj", pyproj.CRS(4978).to_wkt())
    pose = read_poses(tmp_path).shots[0].camera.pose
    assert_allclose(
        pose[:3, 3],
        [*pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(9, 45), 300],
        atol=1e-3,
        rtol=0,
    )
    assert_allclose(pose[:3, :3], np.diag([1, -1, -1]), atol=1e-5)


@pytest.mark.parametrize(("start", "per_second"), [(1_700_000_000, 10**9), (1_700_000_000, 10**3), (5000, 10**6)])
def test_frames_meet_their_poses_in_any_unit_of_time(tmp_path, start, per_second):
    times, poses = [start * per_second + k * per_second // 10 for k in range(4)], room_poses()
    for time, depth in zip(times, room_depths(), strict=True):
        save(tmp_path / f"depth/{time}.png", millimetres(depth))
    stamps = [time + lag * per_second // 1000 for time in times for lag in (-3, 3)]
    save(
        tmp_path / "groundtruth.txt", rows_of(stamps, poses[:, :3, 3].repeat(2, 0), np.repeat(quaternions(poses), 2, 0))
    )
    save(tmp_path / "K.txt", MATRIX)
    assert_allclose([each.pose for each in io.read_depth(tmp_path, scale=1000)._cameras], poses, atol=1e-6)


def test_two_cameras_that_count_alike_keep_their_own_poses(tmp_path):
    names = [f"{side}_{k:04}" for side in ("left", "right") for k in (1, 2)]
    depth_folder(tmp_path, room_poses())
    for k, name in enumerate(names):
        for kind, suffix in (("depth", "png"), ("pose", "txt")):
            (tmp_path / kind / f"{k:06}.{suffix}").rename(tmp_path / kind / f"{name}.{suffix}")
    camera = io.read_depth(tmp_path)
    poses = dict(zip(camera._names, camera._cameras, strict=True))
    assert_allclose([poses[f"{name}.png"].pose for name in names], room_poses(), atol=1e-6)


def test_labels_are_all_inside_and_a_soft_edge_is_cut_at_half(tmp_path):
    labels = np.zeros((40, 60), np.uint8)
    labels[5:35, 5:25], labels[5:35, 35:55] = 1, 2
    with pytest.warns(SurfrecWarning, match="2 labels"):
        assert (read_mask(save(tmp_path / "labels.png", labels)) == (labels > 0)).all()
    soft = np.tile(np.array([0] * 27 + [60, 120, 190] + [255] * 30, np.uint8), (40, 1))
    assert (read_mask(save(tmp_path / "soft.png", soft)) == (soft > 127)).all()


@pytest.mark.parametrize("quarter_turns", [0, 2], ids=["as stored", "as shown"])
def test_a_mask_of_a_photograph_that_is_upside_down_follows_its_edges(tmp_path, quarter_turns):
    inside, exif = np.hypot(*(np.indices((90, 120)) - [[[35]], [[45]]])) < 25, Image.Exif()
    exif[274] = 3
    photograph = save(tmp_path / "a.jpg", (40 + inside * (100 + 90 * texture((90, 120)))).astype(np.uint8), exif=exif)
    mask = save(tmp_path / "a.png", np.rot90(inside, quarter_turns) * np.uint8(255))
    assert apart_from_masks([photograph, mask], tmp_path, tmp_path) == ([photograph], {photograph: mask})
    assert (stored_mask(photograph, mask) == inside).all()


@pytest.mark.parametrize("order", "<>")
def test_a_colour_pfm(tmp_path, order):
    values = np.random.default_rng(0).normal(size=(4, 6, 3)).astype(np.float32)
    header = b"PF\n6 4\n" + (b"-1.0\n" if order == "<" else b"1.0\n")
    (tmp_path / "a.pfm").write_bytes(header + values[::-1].astype(f"{order}f4").tobytes())
    assert (read_image(tmp_path / "a.pfm") == values).all()


def test_twelve_bits_in_sixteen_are_as_bright_as_eight(tmp_path):
    image = (255 * texture((40, 48))).astype(np.uint16)
    dim, plain = save(tmp_path / "a.png", 16 * image), save(tmp_path / "b.png", image.astype(np.uint8))
    assert_allclose(read_grey(dim, (40, 48)), read_grey(plain, (40, 48)), atol=1)


def test_only_surfrecs_own_limit_holds_for_the_size_of_a_jpeg(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    assert stored_shape(save(tmp_path / "a.jpg", np.zeros((40, 48), np.uint8))) == (40, 48)
    assert Image.MAX_IMAGE_PIXELS == 100


def test_intrinsics_of_a_larger_image_are_scaled(tmp_path):
    path = save(tmp_path / "K.txt", surfrec.Pinhole(MATRIX).scaled(4).matrix)
    with pytest.warns(SurfrecWarning, match="another image size"):
        assert_allclose(read_intrinsics_for(path, (140, 160)).matrix, MATRIX)


def ome_file(path, planes, images=1):
    data = "".join(f'<TiffData IFD="{{{page}}}" FirstZ="{z}" PlaneCount="1"/>' for page, z in enumerate(planes))
    pixels = '<Pixels ID="P" DimensionOrder="XYCZT" Type="uint16" SizeX="48" SizeY="40" SizeZ="5" SizeC="1" SizeT="1">'
    described = (
        f'<Image ID="I{k}">{pixels}{data.format(*range(5 * k, 5 * k + 5))}</Pixels></Image>' for k in range(images)
    )
    text = f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">{"".join(described)}</OME>'
    with tifffile.TiffWriter(path, ome=False) as file:
        for k, page in enumerate([*STACK] * images):
            file.write(page, description=None if k else text, metadata=None)
    return path


def test_the_planes_of_an_ome_file_come_in_their_own_order(tmp_path):
    assert layout_of(ome_file(tmp_path / "a.ome.tif", [4, 3, 0, 1, 2])).pages.ravel().tolist() == [2, 3, 4, 1, 0]
    with pytest.warns(SurfrecWarning, match="first of its 2"):
        assert len(layout_of(ome_file(tmp_path / "b.ome.tif", range(5), images=2)).pages) == 5


def test_thumbnails_are_no_frames(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page in STACK:
            file.write(page, metadata=None)
            file.write(page[::4, ::4], subfiletype=1, metadata=None)
    assert layout_of(tmp_path / "a.tif").pages.ravel().tolist() == [0, 2, 4, 6, 8]


def test_a_bigtiff_extension_and_an_escaped_unit(tmp_path):
    notes = "ImageJ=1.54f\nimages=5\nslices=5\nunit=\\u03BCm\nspacing=2\n"
    tifffile.imwrite(tmp_path / "a.btf", STACK, bigtiff=True, description=notes, metadata=None, resolution=(2, 2))
    assert "5 frames" in (used := read_focus(tmp_path / "a.btf").accounts[0]["used"])
    assert used.endswith("steps of 2 and pixels of 0.5 µm")


MODEL = {"LINE_OFF": "1000", "SAMP_OFF": "1000", "LINE_SCALE": "1000", "SAMP_SCALE": "1000"}


def test_a_chip_moves_the_model_of_its_full_image():
    corners = {11: (0.5, 0.5), 12: (0.5, 99.5), 21: (99.5, 0.5), 22: (99.5, 99.5)}
    tags = {
        f"ICHIP_{image}_{axis}_{corner}": str(place + shift * (image == "FI"))
        for corner, places in corners.items()
        for axis, place, shift in zip(("ROW", "COL"), places, (40, 700), strict=True)
        for image in ("OP", "FI")
    }
    assert_allclose([float(value) for value in _in_chip(MODEL, tags).values()], [960, 300, 1000, 1000])


@pytest.mark.filterwarnings("error")
def test_rpcs_of_another_size_are_named_and_those_of_a_proper_crop_are_not(tmp_path):
    _warn_of_another_size(tmp_path, MODEL, (2000, 2001))
    _warn_of_another_size(tmp_path, MODEL | {"LINE_OFF": "100"}, (160, 160))
    with pytest.warns(SurfrecWarning, match="2000 × 2000"):
        _warn_of_another_size(tmp_path, MODEL, (160, 160))
