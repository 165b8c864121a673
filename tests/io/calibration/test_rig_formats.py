"""A raw pair of a slanted wall, with its calibration in each program's format."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

import surfrec
from support.helpers import assert_honest, stereo_scene, texture
from support.posed_files import save
from surfrec import InputError, Pinhole, SurfrecWarning, io
from surfrec.cameras import Stereo, StereoRig
from surfrec.io.calibration.rig_files import read_calibration

SHAPE, PAINT = (120, 160), texture((600, 600), 3)
MATRICES = np.array([[[170, 0, 81], [0, 171, 58], [0, 0, 1]], [[175, 0, 77], [0, 175, 62], [0, 0, 1]]], float)
TURN = Rotation.from_euler("xyz", [1, -2, 1.5], degrees=True).as_matrix()
DISTORTION, CENTRE = np.array([-0.12, 0.03, 0.001, -0.002]), np.array([0.2, 0.004, -0.006])
SHIFT = -TURN @ CENTRE
WALL = np.array([0.1, 0.05, 0.5])  # the points whose product with this is 1


def rays(matrix, fisheye):
    pixels = np.indices(SHAPE)[::-1]
    if not fisheye:
        return Pinhole(matrix, distortion=tuple(DISTORTION)).rays(*pixels)
    seen = Pinhole(matrix).rays(*pixels)[..., :2]
    radius = np.linalg.norm(seen, axis=-1) + 1e-9
    angle = optimize.newton(
        lambda a: a * (1 + sum(k * a ** (2 * n + 2) for n, k in enumerate(DISTORTION))) - radius, radius
    )
    return np.dstack([seen * (np.tan(angle) / radius)[..., None], np.ones(SHAPE)])


def raw_pair(centre=CENTRE, turn=TURN, fisheye=False):
    images = []
    for matrix, place, directions in zip(MATRICES, (np.zeros(3), centre), (np.eye(3), turn), strict=True):
        along = rays(matrix, fisheye) @ directions
        points = place + along * ((1 - place @ WALL) / (along @ WALL))[..., None]
        images.append(ndimage.map_coordinates(PAINT, 300 + 90 * np.moveaxis(points[..., :2], -1, 0), order=3))
    return images


def assert_is_wall(camera):
    """In the left camera's frame, and to a tenth of a pixel in 17."""
    surface = surfrec.reconstruct(camera)
    points = surface.grid.world_points(*surface.grid.centres(), surface.mean)
    assert np.nanmedian(np.abs(points @ WALL - 1)) < 0.1 / 17
    assert surface.support.mean() > 0.5


@pytest.mark.parametrize(
    ("centre", "turn", "fisheye"),
    [
        (CENTRE, TURN, False),
        (CENTRE, TURN, True),
        (-CENTRE, TURN, False),
        (CENTRE[[1, 0, 2]], TURN, False),
        (-CENTRE[[1, 0, 2]], TURN, False),
        (CENTRE, Rotation.from_euler("y", 12, degrees=True).as_matrix(), False),
    ],
    ids=["pinhole", "fisheye", "to the left", "below", "above", "converging"],
)
def test_any_rig_gives_the_wall(centre, turn, fisheye):
    rig = StereoRig(MATRICES, [DISTORTION] * 2, turn, -turn @ centre, fisheye=fisheye)
    assert_is_wall(Stereo(*raw_pair(centre, turn, fisheye), rig))


def flat(values):
    return str(np.ravel(values).tolist())


def opencv_yaml(**entries):
    return "%YAML:1.0\n---\n" + "".join(
        f"{name}: !!opencv-matrix\n  dt: d\n  data: {flat(each)}\n" for name, each in entries.items()
    )


def lens_yaml(k, coefficients, indent=""):
    lines = (
        f"intrinsics: {flat(MATRICES[k][[0, 1, 0, 1], [0, 1, 2, 2]])}",
        f"{coefficients}: {flat(DISTORTION)}",
        "resolution: [160, 120]",
    )
    return "".join(f"{indent}{line}\n" for line in lines)


def camera_info(k):
    level = Rotation.align_vectors([1, 0, 0], CENTRE)[0].as_matrix()
    projection = MATRICES[0] @ np.c_[np.eye(3), [-k * np.linalg.norm(CENTRE), 0, 0]]
    entries = {"camera_matrix": MATRICES[k], "distortion_coefficients": DISTORTION, "projection_matrix": projection}
    entries["rectification_matrix"] = level @ TURN.T if k else level
    return "image_width: 160\nimage_height: 120\n" + "".join(
        f"{name}:\n  data: {flat(each)}\n" for name, each in entries.items()
    )


LEFT_TO_RIGHT = np.vstack([np.c_[TURN, SHIFT], [0, 0, 0, 1]])
LENSES = {"M1": MATRICES[0], "D1": DISTORTION, "M2": MATRICES[1], "D2": DISTORTION}
IN_XML = {
    "cameraMatrixL": MATRICES[0],
    "distL": DISTORTION,
    "cameraMatrixR": MATRICES[1],
    "distR": DISTORTION,
    "R": TURN,
    "T": SHIFT,
}
FORMATS = {
    "OpenCV": {"stereo.yaml": opencv_yaml(**LENSES, R=TURN, T=SHIFT)},
    "OpenCV in two": {"intrinsics.yml": opencv_yaml(**LENSES), "extrinsics.yml": opencv_yaml(R=TURN, T=SHIFT)},
    "OpenCV's XML": {
        "calibration.xml": '<?xml version="1.0"?>\n<opencv_storage>'
        + "".join(f"<{name}><data>{' '.join(map(str, each.ravel()))}</data></{name}>" for name, each in IN_XML.items())
        + "</opencv_storage>"
    },
    "ROS": {"left.yaml": camera_info(0), "right.yaml": camera_info(1)},
    "Kalibr": {
        "camchain.yaml": "".join(f"cam{k}:\n{lens_yaml(k, 'distortion_coeffs', '  ')}" for k in (0, 1))
        + "  T_cn_cnm1:\n"
        + "".join(f"  - {flat(row)}\n" for row in LEFT_TO_RIGHT)
    },
    "EuRoC": {
        f"cam{k}/sensor.yaml": f"T_BS:\n  data: {flat(pose)}\n{lens_yaml(k, 'distortion_coefficients')}"
        for k, pose in enumerate((LEFT_TO_RIGHT, np.eye(4)))
    },
}


def pair_in(folder, images):
    return [
        save(folder / name, np.uint8(255 * image.clip(0, 1)))
        for name, image in zip(("left.png", "right.png"), images, strict=True)
    ]


@pytest.mark.parametrize("name", FORMATS)
def test_a_calibration_in_any_format_as_a_file_or_a_folder(tmp_path, name):
    paths = [save(tmp_path / file, text) for file, text in FORMATS[name].items()]
    for path in (paths[0], tmp_path):
        rig = read_calibration(path, in_colour=False).raw
        assert_allclose(rig.matrices, MATRICES)
        assert_allclose(np.array(rig.distortions)[:, :4], [DISTORTION] * 2)
        assert_allclose([*rig.rotation, rig.translation], [*TURN, SHIFT], atol=1e-12)
    pair_in(tmp_path, raw_pair())
    assert_is_wall(io.read_stereo(tmp_path))


def test_kitti_takes_its_cameras_by_the_images_colour(tmp_path):
    rows = (MATRICES[1] @ np.c_[np.eye(3), [-x, 0, 0]] for x in (0, 0.5, -0.06, 0.48))
    path = save(
        tmp_path / "calib.txt", "".join(f"P{k}: {' '.join(map(str, row.ravel()))}\n" for k, row in enumerate(rows))
    )
    assert [read_calibration(path, in_colour=each).rectified.baseline for each in (False, True)] == pytest.approx(
        [0.5, 0.54]
    )


def test_a_calibration_for_another_size_is_scaled_or_refused(tmp_path):
    doubled = {f"M{k + 1}": Pinhole(matrix).scaled(2).matrix for k, matrix in enumerate(MATRICES)}
    paths, text = pair_in(tmp_path, raw_pair()), opencv_yaml(**LENSES | doubled, R=TURN, T=SHIFT)
    with pytest.warns(SurfrecWarning, match="2 times this size"):
        assert_is_wall(io.read_stereo(*paths, calib=save(tmp_path / "a.yaml", text)))
    with pytest.raises(InputError, match="another image size of 320 × 180"):
        io.read_stereo(*paths, calib=save(tmp_path / "a.yaml", text + "image_width: 320\nimage_height: 180\n"))


@pytest.mark.parametrize("join", [np.hstack, np.vstack])
def test_one_image_may_hold_both(tmp_path, join):
    path = save(tmp_path / "both.png", np.uint8(255 * join(raw_pair()).clip(0, 1)))
    assert_is_wall(io.read_stereo(path, calib=save(tmp_path / "a.yaml", FORMATS["OpenCV"]["stereo.yaml"])))


def test_a_vertical_pair_needs_no_calibration():
    left, right, truth = (each.T for each in stereo_scene())
    assert np.median(np.abs(surfrec.reconstruct(Stereo(left, right)).mean - truth)) < 0.1


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
def test_another_matchers_map_is_kept_checked_and_given_a_sigma(tmp_path):
    *images, truth = stereo_scene()
    paths, error = pair_in(tmp_path, [image / 1.4 for image in images]), texture(truth.shape, 9, blur=2)
    given = truth + 0.4 * (error - error.mean()) / error.std()
    blundered = np.where(np.hypot(*(np.indices(truth.shape).T - [20, 130]).T) < 8, given + 5, given)
    surface = surfrec.reconstruct(io.read_stereo(*paths, disparity=save(tmp_path / "a.npy", blundered)))
    assert np.median(np.abs(surface.mean - blundered)) < 0.05
    assert surface.sigma[20, 130] > 5 / 1.96
    assert_honest(surface.mean - truth, surface.sigma, independent=truth.size / 30**2)
    with pytest.raises(InputError, match=r"pass `disparity_scale=-(2\.0|1\.9|2\.)"):
        surfrec.reconstruct(io.read_stereo(*paths, disparity=save(tmp_path / "a.npy", -given[::2, ::2] / 2)))


def saved_pair(folder, fisheye=False, **entries):
    lenses = {"M1": MATRICES[0], "M2": MATRICES[1], "D1": DISTORTION, "D2": DISTORTION, "R": TURN, "T": SHIFT}
    np.savez(folder / "rig.npz", **{name: value for name, value in (lenses | entries).items() if value is not None})
    return [save(folder / f"{k}.npy", image) for k, image in enumerate(raw_pair(fisheye=fisheye))], folder / "rig.npz"


@pytest.mark.filterwarnings("error::surfrec.SurfrecWarning")
@pytest.mark.parametrize(
    "entries",
    [
        {"D1": None, "D2": None, "distCoeffL": DISTORTION, "distCoeffR": DISTORTION},
        {"baseline": 0.2},
        {"fisheye": True, "distortion_model": "fisheye"},
        {"fisheye": True, "is_fisheye": True},
    ],
    ids=lambda entries: [*entries][-1],
)
def test_a_calibration_in_other_words_gives_the_wall(tmp_path, entries):
    pair, calibration = saved_pair(tmp_path, **entries)
    assert_is_wall(io.read_stereo(*pair, calib=calibration))


def test_a_distortion_that_is_not_found_and_a_model_that_is_not_known_are_named(tmp_path):
    with pytest.warns(SurfrecWarning, match="If warpa and warpb hold them"):
        read_calibration(saved_pair(tmp_path, D1=None, D2=None, warpA=DISTORTION, warpB=DISTORTION)[1], in_colour=False)
    with pytest.raises(InputError, match="omni is not supported"):
        read_calibration(saved_pair(tmp_path, distortion_model="omni")[1], in_colour=False)


@pytest.mark.parametrize(("order", "turn", "cause"), [(-1, TURN, "other order"), (1, TURN.T, "transposed")])
def test_the_rows_show_a_swapped_pair_and_a_transposed_rotation(tmp_path, order, turn, cause):
    pair, calibration = saved_pair(tmp_path, R=turn)
    with pytest.warns(SurfrecWarning, match=cause):
        assert_is_wall(io.read_stereo(*pair[::order], calib=calibration))


def test_a_calibration_of_nothing_but_brackets_is_refused(tmp_path):
    with pytest.raises(InputError, match="nested too deeply"):
        read_calibration(save(tmp_path / "rig.yaml", "M1: " + "[" * 400_000 + "]" * 400_000), in_colour=False)
