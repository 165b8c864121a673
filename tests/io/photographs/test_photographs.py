"""Tags, lens models, lists of marks, and the choice of pairs."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import ExifTags, Image
from pyproj import Transformer
from scipy import ndimage
from scipy.spatial.transform import Rotation

import surfrec
from support import flights
from support.flights import CAMERAS, CRS, HILLS, MIDDLE, photographs, save_tagged
from surfrec import InputError, Pinhole, SurfrecWarning, io
from surfrec.cameras.disk_cache import DiskCache
from surfrec.io.photographs.exif import Tags, tags_of
from surfrec.io.photographs.features import match_descriptors, pairs_to_match
from surfrec.io.photographs.gcp_files import is_gcp_list, read_gcp_list
from surfrec.io.photographs.sfm import structure_from_motion
from surfrec.io.poses import colmap
from surfrec.io.poses.pose_files import read_poses

BLANK = np.zeros((90, 120), np.uint8)


@pytest.mark.parametrize(
    ("shape", "tags", "focal"),
    [
        ((80, 120), {41989: 36}, 120),  # the film's own shape
        ((90, 160), {41989: 26}, 26 * 200 / np.hypot(36, 24)),  # cut from 160 × 120
        ((80, 120), {37386: 8.0, 41486: 3000.0, 41488: 3, 40962: 2400}, 8 * 300 / 20),
        ((80, 120), {37386: 8.0}, None),
    ],
)
def test_the_focal_length_comes_from_the_tags(tmp_path, shape, tags, focal):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = tags
    Image.fromarray(np.zeros(shape, np.uint8)).save(tmp_path / "a.jpg", exif=exif)
    assert tags_of(tmp_path / "a.jpg").focal == pytest.approx(focal)


@pytest.mark.parametrize(
    ("xmp", "accuracy"),
    [
        ('drone-dji:RtkStdLon="0.011" drone-dji:RtkStdLat="+0.012" drone-dji:RtkStdHgt="0.03"', [0.011, 0.012, 0.03]),
        (
            "<Camera:GPSXYAccuracy>2/100</Camera:GPSXYAccuracy><Camera:GPSZAccuracy>0.05</Camera:GPSZAccuracy>",
            [0.02, 0.02, 0.05],
        ),
        ('drone-dji:RtkStdLon="0.0" drone-dji:RtkStdLat="0.0" drone-dji:RtkStdHgt="0.0"', [np.nan] * 3),
    ],
)
def test_an_rtk_accuracy_comes_from_the_tags(tmp_path, xmp, accuracy):
    path = save_tagged(tmp_path / "a.jpg", BLANK, MIDDLE)
    packet, data = b"http://ns.adobe.com/xap/1.0/\0<x:xmpmeta " + xmp.encode(), path.read_bytes()
    path.write_bytes(data[:2] + b"\xff\xe1" + (len(packet) + 2).to_bytes(2) + packet + data[2:])
    assert_allclose(tags_of(path).accuracy, accuracy)


def test_pairs_come_from_gps_and_grow_as_the_photographs_do():
    places = np.random.default_rng(0).permutation(np.indices((20, 20)).reshape(2, -1).T)
    tags = [Tags((9, 9), (), None, (9 + 2e-4 * x, 1e-3 + 2e-4 * y, 50), (np.nan,) * 3, np.nan) for x, y in places]
    pairs = pairs_to_match(tags, features=None)
    assert sum(np.abs(places[a] - places[b]).sum() == 1 for a, b in pairs) == 2 * 19 * 20  # every next-door pair
    assert len(pairs) < 12 * len(tags)


def descriptors(rng, count):
    values = rng.random((count, 128)) ** 4
    return np.rint(512 * values / np.linalg.norm(values, axis=1, keepdims=True)).astype(np.uint8)


def test_without_gps_pairs_come_from_what_photographs_share():
    rng = np.random.default_rng(0)
    scene, order = descriptors(rng, 60 * 20), rng.permutation(60)
    features = [SimpleNamespace(descriptors=scene[20 * place : 20 * place + 60]) for place in order]
    pairs = pairs_to_match([Tags((9, 9), (), None, None, (np.nan,) * 3, np.nan)] * 60, features)
    assert sum(abs(order[a] - order[b]) == 1 for a, b in pairs) == 59
    assert len(pairs) <= 12 * 60


def test_features_match_as_a_search_of_all_pairs_finds():
    rng = np.random.default_rng(0)
    first = descriptors(rng, 700)
    second = np.vstack([descriptors(rng, 300), first[600:99:-1], first[100:110]])  # ten are there twice
    assert match_descriptors(first, second).tolist() == [[k, 900 - k] for k in range(110, 601)]


@pytest.mark.parametrize("model", colmap._MODELS)
def test_every_lens_model_projects_as_colmap_does(tmp_path, model):
    pycolmap = pytest.importorskip("pycolmap")
    if model not in pycolmap.CameraModelId.__members__:
        pytest.skip("this pycolmap lacks the model")
    rng, head = np.random.default_rng(0), [200, 150, 120] if colmap._has_one_focal(model) else [200, 210, 150, 120]
    values = head + rng.uniform(0.01, 0.06, colmap._parameter_count(model) - len(head)).tolist()
    (tmp_path / "cameras.txt").write_text(f"1 {model} 300 240 {' '.join(map(str, values))}\n")
    (tmp_path / "images.txt").write_text("1 1 0 0 0 0 0 0 1 a.png\n\n")
    rays, (shot,) = np.column_stack([rng.uniform(-0.7, 0.7, (50, 2)), np.ones(50)]), colmap.read_model(tmp_path).shots
    ours = shot.lens.pixels_of(rays, shot.camera.matrix)[::-1].T if shot.lens else shot.camera.project(rays)[:, :2]
    theirs = pycolmap.Camera(model=model, width=300, height=240, params=values)
    assert int(theirs.model) == list(colmap._MODELS).index(model)
    assert_allclose(ours + 0.5, theirs.img_from_cam(rays), atol=1e-4)


@pytest.mark.slow
def test_fisheye_photographs_give_the_ground(tmp_path):
    class Fisheye(Pinhole):
        def rays(self, column, row):
            rays = super().rays(column, row)
            angle = np.linalg.norm(rays[..., :2], axis=-1, keepdims=True)
            return np.concatenate([rays[..., :2] * np.tan(angle) / angle, rays[..., 2:]], axis=-1)

    frames = [
        {"file_path": f"{k}.png", "transform_matrix": (each.pose * [1, -1, -1, 1]).tolist()}
        for k, each in enumerate(CAMERAS)
    ]
    lens = {"camera_model": "OPENCV_FISHEYE", "w": 320, "h": 240, "fl_x": flights.FOCAL}
    (tmp_path / "transforms.json").write_text(json.dumps(lens | {"frames": frames}))
    for k, camera in enumerate(CAMERAS):
        Image.fromarray(flights.photograph(Fisheye(camera.matrix, camera.pose))).save(tmp_path / f"{k}.png")
    surface = surfrec.reconstruct(io.read_multiview(tmp_path, upright=True), grid=flights.FIELD)
    assert np.median(np.abs(surface.mean - HILLS)[surface.support > 1]) < 0.07  # a tenth of a pixel of parallax


@pytest.mark.parametrize("was_moved", [False, True])
def test_opendronemaps_moved_model_is_known_without_its_original(tmp_path, was_moved):
    corner = np.array([700_000.0, 5_000_000, 0])  # where the map is turned by 1.8 degrees
    to_degrees = Transformer.from_crs(CRS, "EPSG:4326", always_xy=True)
    longitude, latitude = to_degrees.transform(*corner[:2])
    to_local = Transformer.from_crs(
        CRS, f"+proj=aeqd +lon_0={longitude} +lat_0={latitude} +datum=WGS84", always_xy=True
    )
    on_map = corner + np.array([[100, 0, 50], [0, 100, 50], [-80, -60, 50]])
    local = np.column_stack([*to_local.transform(*on_map[:, :2].T), on_map[:, 2]])
    shots = {
        f"{k}.jpg": {
            "camera": "c",
            "rotation": [0, 0, 0],
            "translation": (-centre).tolist(),
            "gps_position": fix.tolist(),
        }
        for k, (centre, fix) in enumerate(zip(on_map - corner if was_moved else local, local, strict=True))
    }
    model = {"cameras": {"c": {"focal": 1, "width": 9, "height": 9}}, "shots": shots}
    model["reference_lla"] = {"longitude": longitude, "latitude": latitude, "altitude": 0}
    (tmp_path / "r.json").write_text(json.dumps([model]))
    assert_allclose([shot.camera.centre for shot in read_poses(tmp_path / "r.json").shots], on_map, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    "text",
    [
        "WGS84 UTM 32N\n500000 5000000 10 1 2 a 1.jpg x\n500000 5000000 10 3 4 b.JPG x\n",
        "\ufeffEPSG:32632\r\n# two marks\r\n"
        "500000\t5000000\t10\t1\t2\ta 1.jpg\tx\r\n500000\t5000000\t10\t3\t4\tb.jpg\tx\r\n",
        "+proj=utm +zone=32 +datum=WGS84,,,\n500000,5000000,10,1,2,a 1.jpg,x\n500000,5000000,10,3,4,b.jpg,x",
        "EPSG:4326\n9 45.15347718 10 1 2 a 1.jpg x\n9 45.15347718 10 3 4 b.jpg x\n",
    ],
)
def test_marks_are_read_as_people_save_them(tmp_path, text):
    (path := tmp_path / "marks.txt").write_text(text, encoding="utf-8", newline="")
    gcps, crs = read_gcp_list(path, [tmp_path / "b.jpg", tmp_path / "a 1.jpg"], None)
    assert is_gcp_list(path)
    assert surfrec.Grid((1, 1), crs=CRS).same_crs(crs)
    assert_allclose(gcps.positions, [[500_000, 5_000_000, 10]], atol=0.01, rtol=0)
    assert (gcps.names, gcps.observations.views.tolist(), gcps.observations.pixels.tolist()) == (
        ["x"],
        [1, 0],
        [[1, 2], [3, 4]],
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("EPSG:32632\n", "no marks"),
        ("EPSG:32632\n1 2 3 4 a.jpg\n", "is not x y z"),
        ("somewhere\n1 2 3 4 5 a.jpg\n", "somewhere"),
        ("local\n1 2 3 4 5 a.jpg\n", "local mm"),
    ],
)
def test_a_broken_list_of_marks_is_named(tmp_path, text, cause):
    (path := tmp_path / "gcp_list.txt").write_text(text)
    with pytest.raises(InputError, match=f"gcp_list.txt.*{cause}"):
        read_gcp_list(path, [tmp_path / "a.jpg"], None)


@pytest.mark.slow
def test_given_poses_that_gps_places_carry_its_error_and_two_flights_are_named(tmp_path):
    frames = []
    for k, (camera, image) in enumerate(zip(CAMERAS, photographs(), strict=True)):
        save_tagged(tmp_path / f"{k}.jpg", image, camera.centre, taken=f"2024:05:01 {10 + k // 3}:00:0{k}")
        pose = camera.pose * [1, -1, -1, 1]
        pose[:3, 3] = (camera.centre - MIDDLE) / 10
        frames.append({"file_path": f"{k}.jpg", "transform_matrix": pose.tolist()})
    (tmp_path / "transforms.json").write_text(
        json.dumps({"w": 320, "h": 240, "fl_x": 250, "k1": -0.05, "frames": frames})
    )
    with pytest.warns(SurfrecWarning, match="2 flights, which start at 0.jpg, 3.jpg"):
        surface = surfrec.reconstruct(io.read_multiview(tmp_path))
    error = surface.mean - flights.height_at(*surface.grid.centres())
    assert np.nanmedian(np.abs(error)) < 0.07
    # Two biases of 4 m that are half alike leave 3.5 m, and drift and scatter add a little.
    assert surface.errors[0]["modes"]["offset"]["sigma"] == pytest.approx(4 * 0.75**0.5, rel=0.1)


def test_a_subject_that_fills_little_of_the_frame_keeps_all_its_photographs(tmp_path):
    """The lens's distortion then runs off in the mapper, unless it is held."""
    pytest.importorskip("pycolmap")
    rays = Pinhole([[500, 0, 159.5], [0, 500, 119.5], [0, 0, 1]]).rays(*np.indices((240, 320))[::-1])
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    inside = (5 * rays[..., 2]) ** 2 - 24  # of a ball of radius 1, at a distance of 5
    points = rays * (5 * rays[..., 2] - np.sqrt(inside.clip(0)))[..., None] - [0, 0, 5]
    grain, paths = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(100,) * 3), 1), []
    for k in range(6):
        turned = Rotation.from_euler("y", 10 * k, degrees=True).apply(points.reshape(-1, 3))
        brightness = 128 + 300 * ndimage.map_coordinates(grain, 50 + 45 * turned.T, order=1).reshape(inside.shape)
        paths.append(
            save_tagged(
                tmp_path / f"{k}.jpg", np.where(inside > 0, brightness.clip(0, 255), 20).astype(np.uint8), MIDDLE
            )
        )
    tags = [tags_of(path)._replace(focal=500.0) for path in paths]
    assert structure_from_motion(paths, tags, DiskCache(None), {})[0] == list(range(6))
