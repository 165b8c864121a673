"""Poses in any layout are read right, and a mistake in them is named with the option that fixes it."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from pyproj import Transformer
from scipy.spatial.transform import Rotation

from support.helpers import run, status_of
from support.posed_files import (
    MATRIX,
    OPENGL,
    depth_folder,
    millimetres,
    photograph_folder,
    quaternions,
    ray_lengths,
    room_depths,
    room_poses,
    rows_of,
    save,
    views,
)
from surfrec import InputError, Pinhole, SurfrecWarning, io
from surfrec.exceptions import naming_flags

POSES, ON_MAP = room_poses(), views()[0]
NAMES = [f"{k}.png" for k in range(4)]


def assert_right_frames(camera, count=4):
    maps = [camera._depth_map(k) for k in range(camera._count)]
    assert len(maps) == count
    for found, pose, depth in zip(maps, POSES, room_depths(), strict=False):
        assert_allclose(found.camera.pose, pose, atol=1e-5)
        assert_allclose(found.camera.matrix, MATRIX, atol=0.5)
        assert np.nanmax(np.abs(found.depth - depth)) < 1e-3


def transforms(poses, **more):
    frames = [
        {"file_path": f"./images/{k}", "transform_matrix": (pose @ OPENGL).tolist()} for k, pose in enumerate(poses)
    ]
    frames = [frame | {key: value.format(k) for key, value in more.items()} for k, frame in enumerate(frames)]
    return json.dumps({"camera_angle_x": 2 * np.arctan(80 / 170), "frames": frames})


LISTS = {
    "traj.txt": rows_of(POSES),
    "poses.txt": rows_of(POSES[:, :3]),
    "numbered-traj.txt": rows_of(range(4)[::-1], POSES[::-1]),
    "by-columns-traj.txt": rows_of(POSES.swapaxes(1, 2)),
    "trajectory.log": "".join(f"{k} {k} {k + 1}\n{rows_of(pose)}" for k, pose in enumerate(POSES)),
    "pose.txt": rows_of(POSES[:, :3, 3], quaternions(POSES)),
    "groundtruth.txt": "# timestamp tx ty tz qw qx qy qz\n"
    + rows_of(np.arange(4) / 30, POSES[:, :3, 3], quaternions(POSES, scalar_first=True)),
    "poses.csv": "image qx qy qz qw x y z\n" + rows_of(NAMES[::-1], quaternions(POSES[::-1]), POSES[::-1, :3, 3]),
}


@pytest.mark.parametrize("name", LISTS)
def test_a_list_of_poses_in_any_layout(tmp_path, name):
    save(depth_folder(tmp_path) / name, LISTS[name])
    assert_right_frames(io.read_depth(tmp_path, scale=1000))


@pytest.mark.parametrize(
    ("name", "store"),
    [
        ("depth/{:04}.tif", np.float32),
        ("depth/{:04}.npy", np.float32),
        ("depth/{:04}.npy", lambda depth: 1000 * depth[None]),
        ("depth/{:04}.pgm", millimetres),
        ("depth/{:06}_cam0.png", millimetres),
    ],
)
def test_frames_in_any_format(tmp_path, name, store):
    assert_right_frames(io.read_depth(depth_folder(tmp_path, POSES, store, name)))


def test_frames_with_nerf_transforms(tmp_path):
    photograph_folder(depth_folder(tmp_path) / "images", NAMES)
    save(tmp_path / "transforms.json", transforms(POSES, depth_file_path="depth/{:06}.png"))
    assert_right_frames(io.read_depth(tmp_path))


def test_pose_files_may_be_transposed_commented_or_lost(tmp_path):
    depth_folder(tmp_path, POSES.swapaxes(1, 2))
    save(tmp_path / "pose/000001.txt", "# pose info\n" + rows_of(POSES[1]))
    save(tmp_path / "pose/000003.txt", np.full((4, 4), -np.inf))
    with pytest.warns(SurfrecWarning, match="1 frame.* no pose"):
        camera = io.read_depth(tmp_path)
    assert_right_frames(camera, count=3)
    assert camera.accounts[0]["left_out"] == {"frames without a pose": 1}


def test_a_missing_confidence_map_costs_only_its_own_frame(tmp_path):
    for k in range(3):
        save(depth_folder(tmp_path, POSES) / f"confidence/{k:06}.png", np.uint8(np.indices((140, 160))[0] > 70))
    with pytest.warns(SurfrecWarning, match="1 frame.* no confidence map"):
        camera = io.read_depth(tmp_path)
    assert [np.isnan(camera._depth_map(k).depth[:70]).all() for k in range(4)] == [True, True, True, False]


def test_frames_of_eight_bits_are_refused(tmp_path):
    with pytest.raises(InputError, match="8 bits"):
        io.read_depth(depth_folder(tmp_path, POSES, lambda depth: np.uint8(100 * depth)))


def scaled_positions(factor):
    return POSES * np.where(np.arange(16).reshape(4, 4) % 4 == 3, [[factor]] * 3 + [[1]], 1)


def with_transposed_rotations(poses):
    poses = poses.copy()
    poses[:, :3, :3] = poses[:, :3, :3].swapaxes(1, 2)
    return poses


DEPTH_MISTAKES = {
    "--poses world-to-camera": {"poses": np.linalg.inv(POSES)},
    "--poses opengl": {"poses": POSES @ OPENGL},
    "--poses transposed": {"poses": with_transposed_rotations(POSES)},
    "--poses mm": {"poses": scaled_positions(1000)},
    "--poses world-to-camera,opengl,cm": {"poses": np.linalg.inv(scaled_positions(100) @ OPENGL)},
    "--scale 4000": {"poses": POSES, "store": lambda depth: millimetres(4 * depth)},
    "--along-rays": {"poses": POSES, "store": lambda depth: millimetres(depth * ray_lengths())},
    "--calibrated-for 200x175": {"poses": POSES, "matrix": Pinhole(MATRIX).scaled(1.25).matrix},
}


def as_arguments(option):
    name, _, value = option.removeprefix("--").partition(" ")
    return {name.replace("-", "_"): float(value) if value.isdecimal() else value or True}


@pytest.mark.parametrize("option", DEPTH_MISTAKES)
def test_a_mistake_in_depth_frames_is_named_with_its_remedy(tmp_path, option):
    folder = depth_folder(tmp_path, **DEPTH_MISTAKES[option])
    with naming_flags(), pytest.raises(InputError, match=f"contradict each other.* Pass {option},"):
        io.read_depth(folder)
    assert_right_frames(io.read_depth(folder, **as_arguments(option)))


def test_the_command_refuses_a_quaternions_order_and_takes_the_remedy(tmp_path, capsys):
    folder = depth_folder(tmp_path / "scan")
    save(folder / "traj.txt", rows_of(POSES[:, :3, 3], quaternions(POSES, scalar_first=True)))
    words = ("depth", folder, "--no-pictures", "-o", tmp_path / "r")
    assert status_of(*words) == 2
    run(*words, *re.search(r"Pass (--poses wxyz),", capsys.readouterr().err)[1].split())
    run(*words, "--no-check")


def test_frames_that_no_mistake_explains_are_refused(tmp_path):
    poses = POSES.copy()
    poses[:, 2, 3] += [0, 0.4, -0.3, 0.9]
    with pytest.raises(InputError, match="No usual mistake"):
        io.read_depth(depth_folder(tmp_path, poses))


def test_frames_of_a_flat_floor_that_do_not_overlap_are_no_contradiction(tmp_path):
    poses = np.tile(OPENGL, (4, 1, 1))
    poses[:, 0, 3] = 5 * np.arange(4)
    assert io.read_depth(depth_folder(tmp_path, poses, lambda depth: millimetres(0 * depth + 2)))._count == 4


def colmap_model(folder, names, poses=ON_MAP):
    to_camera = np.linalg.inv(poses)
    save(folder / "sparse/0/cameras.txt", "1 PINHOLE 160 140 170 170 80 70\n")
    lines = rows_of(range(4), quaternions(to_camera, scalar_first=True), to_camera[:, :3, 3], [1] * 4, names)
    save(folder / "sparse/0/images.txt", lines.replace("\n", "\n\n"))
    return folder


def angles_of(poses):
    return Rotation.from_matrix((poses @ OPENGL)[:, :3, :3]).as_euler("XYZ", degrees=True)


def read_flight(folder, text, names=NAMES, matrix=MATRIX, **options):
    photograph_folder(folder / "images", names)
    files = {"cameras": save(folder / "poses.txt", text), "intrinsics": save(folder / "K.txt", matrix)}
    return io.read_multiview(folder, **files, **{"upright": True} | options)


def assert_right_views(camera, poses=ON_MAP, order=range(4), atol=1e-4):
    assert len(camera._cameras) == 4
    for index, k in enumerate(order):
        assert_allclose(camera._cameras[index].pose, poses[k], atol=atol, rtol=0)
        assert_allclose(camera._cameras[index].matrix, MATRIX, atol=0.5)
        assert_allclose(camera._images[index][..., 0] / 255, views()[1][k].reshape(140, 160).clip(0, 1), atol=0.005)


def test_photographs_in_the_folders_of_a_rig(tmp_path):
    names = ["left/1.png", "right/1.png", "left/2.png", "right/2.png"]
    photograph_folder(colmap_model(tmp_path, names) / "images", names)
    camera = io.read_multiview(tmp_path, upright=True, view="right/1.png")
    assert_right_views(camera, order=[0, 2, 1, 3])
    assert camera._view == 2


def test_a_png_that_is_stored_on_its_side(tmp_path):
    (exif := Image.Exif())[274] = 6
    photograph_folder(
        colmap_model(tmp_path, NAMES) / "images", NAMES, lambda path, image: save(path, np.rot90(image), exif=exif)
    )
    assert_right_views(io.read_multiview(tmp_path, upright=True))


def test_photographs_with_nerf_transforms(tmp_path):
    save(photograph_folder(tmp_path / "images", NAMES).parent / "transforms.json", transforms(ON_MAP))
    assert_right_views(io.read_multiview(tmp_path, upright=True))


def test_tables_with_spaces_in_names_with_radians_or_without_names(tmp_path):
    names, places = [f"north field {k}.png" for k in range(4)], ON_MAP[:, :3, 3]
    header = "filename x y z omega[rad] phi[rad] kappa[rad]\n"
    assert_right_views(
        read_flight(tmp_path / "a", header + rows_of(names, places, np.radians(angles_of(ON_MAP))), names)
    )
    assert_right_views(read_flight(tmp_path / "b", rows_of(ON_MAP)))


def in_degrees():
    """On the zone's central meridian, true north is the grid's."""
    return np.transpose(Transformer.from_crs(32611, 4326, always_xy=True).transform(*ON_MAP[:, :3, 3].T))


def test_a_table_in_longitude_and_latitude_lands_on_the_map(tmp_path):
    rows = rows_of(NAMES, in_degrees(), angles_of(ON_MAP))
    camera = read_flight(tmp_path, "name lon lat alt omega phi kappa\n" + rows)
    assert_right_views(camera)
    assert "UTM zone 11N" in camera.accounts[0]["frame"]
    with pytest.raises(InputError, match=r"look like longitude and latitude.*`pose_convention='lonlat'`"):
        read_flight(tmp_path, rows)
    assert_right_views(read_flight(tmp_path, rows, poses="lonlat"))


TABLE_MISTAKES = {
    "--poses radians": {"text": rows_of(NAMES, ON_MAP[:, :3, 3], np.radians(angles_of(ON_MAP)))},
    "--poses yx": {"text": rows_of(NAMES, ON_MAP[:, [1, 0, 2], 3], angles_of(ON_MAP))},
    "--poses opengl": {"text": rows_of(ON_MAP @ OPENGL)},
    "--poses world-to-camera": {"text": rows_of(np.linalg.inv(ON_MAP))},
    "--poses wxyz": {"text": rows_of(NAMES, ON_MAP[:, :3, 3], quaternions(ON_MAP, scalar_first=True))},
    "--calibrated-for 184x161": {"text": rows_of(ON_MAP), "matrix": Pinhole(MATRIX).scaled(1.15).matrix},
}


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
@pytest.mark.parametrize("option", TABLE_MISTAKES)
def test_a_mistake_in_the_poses_of_photographs_is_named_with_its_remedy(tmp_path, option):
    with naming_flags(), pytest.raises(InputError, match=f"contradict these poses.* Pass {option},"):
        read_flight(tmp_path, **TABLE_MISTAKES[option])
    assert_right_views(read_flight(tmp_path, **TABLE_MISTAKES[option], **as_arguments(option)))


def opensfm_model(path, poses, origin):
    lens = {"projection_type": "perspective", "width": 160, "height": 140, "focal": 170 / 160}
    shots = {
        name: {
            "camera": "a",
            "rotation": Rotation.from_matrix(each[:3, :3]).as_rotvec().tolist(),
            "translation": each[:3, 3].tolist(),
        }
        for name, each in zip(NAMES, np.linalg.inv(poses), strict=True)
    }
    place = dict(zip(("longitude", "latitude", "altitude"), origin, strict=True))
    return save(path, json.dumps([{"cameras": {"a": lens}, "shots": shots, "reference_lla": place}]))


def test_opensfm_keeps_the_height_of_high_ground(tmp_path):
    poses = POSES + np.pad([[4000]], ((2, 1), (3, 0)))
    opensfm_model(photograph_folder(tmp_path, NAMES) / "reconstruction.json", poses, (-69, -16, 0))
    assert_allclose(
        [each.centre[2] for each in io.read_multiview(tmp_path)._cameras], poses[:, 2, 3], atol=1e-3, rtol=0
    )


def test_opendronemaps_undistorted_model_gets_its_offset_back(tmp_path):
    less_offset = ON_MAP - np.pad([[500_000], [4_100_000]], ((0, 2), (3, 0)))
    opensfm_model(tmp_path / "opensfm/reconstruction.topocentric.json", POSES, (-117, 37, 0))
    folder = opensfm_model(tmp_path / "opensfm/undistorted/reconstruction.json", less_offset, (-117, 37, 0)).parent
    save(tmp_path / "odm_georeferencing/coords.txt", "WGS84 UTM 11N\n500000 4100000\n")
    assert_right_views(io.read_multiview(photograph_folder(folder / "images", NAMES).parent))
