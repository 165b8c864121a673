"""Masks beside photographs."""

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from support import shapes
from support.helpers import texture
from surfrec import InputError, Pinhole, Solid, SurfrecWarning, io
from surfrec.cameras import render
from surfrec.io.photographs.image_folders import apart_from_masks, stored_mask, warn_if_inverted


@pytest.mark.parametrize(
    "name",
    [
        "images/a.1_mask.png",
        "images/a.1.mask.png",
        "images/mask_a.1.png",
        "images/a.1.JPG.png",
        "images/masks/a.1.png",
        "masks/a.1.JPG.png",
        "Masks/a.1.png",
    ],
)
def test_each_way_of_naming_a_mask_is_found(name, tmp_path):
    photographs = [tmp_path / "images" / each for each in ("a.1.JPG", "b.png", "death_mask.png")]
    for path in (*photographs, mask := tmp_path / name):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    found = sorted(tmp_path.glob("images/**/*.*"))
    assert apart_from_masks(found, tmp_path / "images", tmp_path) == (photographs, {photographs[0]: mask})


def test_a_mask_may_be_smaller_or_drawn_upright_but_not_of_another_shape(tmp_path):
    exif, stored = Image.Exif(), np.zeros((20, 40), bool)
    exif[274], stored[:10, :10] = 6, True  # it is shown after a quarter turn clockwise
    Image.new("RGB", (40, 20)).save(photograph := tmp_path / "a.jpg", exif=exif)
    for drawn in (stored, stored[::2, ::2], np.rot90(stored, -1)):
        Image.fromarray(drawn).save(tmp_path / "m.png")
        assert np.array_equal(stored_mask(photograph, tmp_path / "m.png"), stored)
    Image.fromarray(stored[:, :20]).save(tmp_path / "m.png")
    with pytest.raises(InputError, match=r"m\.png: it is 20 × 20"):
        stored_mask(photograph, tmp_path / "m.png")


def test_a_black_subject_on_white_gets_a_warning(tmp_path):
    Image.fromarray(np.pad(np.zeros((20, 20), bool), 10, constant_values=True)).save(tmp_path / "m.png")
    with pytest.warns(SurfrecWarning, match="The subject must be white"):
        warn_if_inverted([tmp_path / "m.png"])


@pytest.mark.parametrize("kind", ["files", "transparency"])
def test_a_masked_table_stays_out_of_the_solid(kind, tmp_path):
    def with_table(points):
        return np.minimum(shapes.ball(points), points[:, 2] + 0.6)

    matrix, rows = np.array([[250, 0, 63.5], [0, 250, 63.5], [0, 0, 1]]), []
    (tmp_path / "masks").mkdir()
    for index, lens in enumerate(render.around(matrix, 60, 3.0)[:6]):
        grey = (255 * shapes.photograph(with_table, lens, (128, 128))[0]).astype("u1")
        mask = np.uint8(255) * shapes.photograph(shapes.ball, lens, (128, 128))[1]
        Image.fromarray(grey if kind == "files" else np.dstack([grey, grey, grey, mask])).save(
            tmp_path / f"{index}.png"
        )
        if kind == "files":
            Image.fromarray(mask).save(tmp_path / "masks" / f"{index}.png")
        rows.append(f"{index}.png " + " ".join(map(str, lens.pose.ravel())))
    np.savetxt(tmp_path / "K.txt", matrix)
    (tmp_path / "poses.txt").write_text("\n".join(rows))
    solid = Solid().update(io.read_multiview(tmp_path, cameras=tmp_path / "poses.txt", intrinsics=tmp_path / "K.txt"))
    assert np.abs(shapes.ball(solid.vertices)).max() < 0.06
    assert solid.area().mean > 0.3 * shapes.BALL_AREA


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
@pytest.mark.slow
def test_a_turntable_before_a_patterned_wall_gets_its_poses(tmp_path):
    """The wall says that nothing moved, and so small a subject says little of the lens."""
    pytest.importorskip("pycolmap")
    matrix, size, turn = np.array([[600, 0, 199.5], [0, 600, 149.5], [0, 0, 1]]), (300, 400), np.eye(4)
    for index in range(12):
        turn[:3, :3] = Rotation.from_euler("z", 15 * index, degrees=True).as_matrix()
        lens = Pinhole(matrix, turn @ render.around(matrix, 4, 3.0)[1].pose)
        grey, mask = shapes.photograph(shapes.ball, lens, size, speckles_across=55)
        Image.fromarray((255 * np.where(mask, grey, texture(size))).astype("u1")).save(tmp_path / f"p {index}.png")
        Image.fromarray(mask).save(tmp_path / f"p {index}_mask.png")
    poses = np.array([each.pose for each in io.read_multiview(tmp_path)._cameras])
    orientations = Rotation.from_matrix(poses[0, :3, :3].T @ poses[:, :3, :3]).magnitude()
    np.testing.assert_allclose(np.degrees(orientations), 15 * np.arange(12), rtol=0.1, atol=0.1)
