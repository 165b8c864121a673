"""What photometric stereo corrects from the images, and what it leaves to sigma."""

import pickle

import numpy as np
import pytest
from lit_objects import gentle_relief
from PIL import Image

import surfrec
from support.helpers import assert_calibrated, rms
from support.lit_subjects import COLUMN, HILL, LIGHTS, PAINT, ROW, degrees_between, photographs
from surfrec import SurfrecWarning, io
from surfrec.cameras import Photometric, Points, render
from surfrec.cameras.reflectance.interreflection import incoming_light
from surfrec.cameras.reflectance.shadows import find_shadows


def with_wrong_lamps(seed, count=16):
    rng = np.random.default_rng(seed)
    images = photographs(lights=LIGHTS[:: 16 // count]) * np.exp(0.04 * rng.normal(size=(count, 1, 1)))
    return Photometric(rng.normal(images, 0.002), rng.normal(LIGHTS[:: 16 // count], 0.02))


@pytest.mark.slow
def test_sigma_follows_the_lamps_errors():
    """Each draw leaves little but a tilt along two axes, so it takes many."""
    surfaces = [surfrec.reconstruct(with_wrong_lamps(seed)) for seed in range(12)]
    assert_calibrated([(each.mean - HILL) / each.sigma for each in surfaces])


@pytest.mark.parametrize("seed", range(100, 106))
def test_flawless_images_of_a_gentle_relief_are_not_corrected(seed):
    """Its curl is only that of sampling, and no light bounces in it. Neither may move the lamps or the shape."""
    relief = gentle_relief(seed)
    surface = surfrec.reconstruct(Photometric(relief.images, relief.lights))
    assert np.std(surface.mean - relief.heights) < 0.05 * relief.heights.std()


def test_a_metal_is_recognised_and_gives_its_normals():
    """It has almost no matte reflection. Its lobe is GGX's, which is not the one that is fitted."""
    normals = render.normals(HILL)
    halves = LIGHTS + np.array([0, 0, 1])
    cosines = normals @ (halves / np.linalg.norm(halves, axis=1, keepdims=True)).T
    lobes = 1 / (1 + (1 - cosines**2) * (0.25**-2 - 1)) ** 2
    images = np.moveaxis((normals @ LIGHTS.T).clip(0) * (0.05 + lobes) * PAINT[..., None], -1, 0)
    surface = surfrec.reconstruct(Photometric(images, LIGHTS, check=False))
    matte = np.linalg.lstsq(LIGHTS, images.reshape(16, -1))[0].T.reshape(normals.shape)
    matte /= np.linalg.norm(matte, axis=2, keepdims=True)
    assert surface.sources[0]["material"]["metallic"] > 0
    assert degrees_between(surface.layers["normals"], normals).mean() < degrees_between(matte, normals).mean() / 4


def test_ambient_light_is_found():
    surface = surfrec.reconstruct(Photometric(photographs() + 0.15 * PAINT, LIGHTS))
    assert surface.sources[0]["material"]["ambient"] == pytest.approx(0.15, abs=0.03)
    assert rms(surface.mean - HILL) < 0.05 * HILL.std()  # left in, it flattens slopes by a sixth


def test_a_gamma_that_nobody_stated_is_found_and_told():
    with pytest.warns(SurfrecWarning, match="`gamma`"):
        surface = surfrec.reconstruct(Photometric(photographs() ** (1 / 2.2), LIGHTS))
    assert surface.sources[0]["further_gamma"] == pytest.approx(2.2, rel=0.05)
    assert rms(surface.mean - HILL) < 0.05 * HILL.std()


def test_a_hollow_sphere_sees_itself_in_proportion_to_its_area():
    """From any point inside a sphere, a part of it fills the share of the view that it has of the area."""
    y, x = np.mgrid[40:-41:-1, -40:41].astype(float)
    depth = np.sqrt(np.where(x**2 + y**2 < 38**2, 44**2 - x**2 - y**2, np.nan))
    seen = incoming_light(np.ones((np.isfinite(depth).sum(), 1, 3)), -depth, np.dstack([-x, -y, depth]) / 44)
    assert seen.mean() == pytest.approx((1 - np.sqrt(44**2 - 38**2) / 44) / 2, rel=0.1)


def test_bounced_light_is_taken_out_of_a_bowl():
    """In a spherical bowl it is the same everywhere, and has a closed form."""
    y, x = np.mgrid[40:-41:-1, -40:41].astype(float)
    inside, albedo = x**2 + y**2 < 38**2, 0.6
    depth = np.sqrt((44**2 - x**2 - y**2).clip(44**2 - 38**2))
    normals, share = np.dstack([-x, -y, depth]) / 44, (1 - depth.min() / 44) / 2
    images = []
    for light in LIGHTS:
        direct = (normals @ light).clip(0) * (render.lit(-depth, light) > 0)
        mean = np.average(direct[inside], weights=1 / depth[inside])
        images.append(albedo * (direct + albedo * share * mean / (1 - albedo * share)))
    found = surfrec.reconstruct(Photometric(images, LIGHTS, inside)).layers["normals"]
    plain = np.linalg.lstsq(LIGHTS, np.reshape(images, (16, -1)))[0].T.reshape(normals.shape)
    plain /= np.linalg.norm(plain, axis=2, keepdims=True)
    never_shadowed = x**2 + y**2 < 12**2
    assert degrees_between(found, normals)[inside].mean() < 1.5
    assert (
        degrees_between(found, normals)[never_shadowed].mean()
        < degrees_between(plain, normals)[never_shadowed].mean() / 2
    )


def test_a_shadow_gives_the_height_of_what_casts_it():
    lit = np.where((COLUMN >= 20) & (COLUMN < 30), 0.0, 1.0)
    tips, casters, rises = find_shadows(lit, np.array([0.6, 0, 0.8]))
    assert (set(tips % 80), set(casters % 80)) == ({19}, {30})
    np.testing.assert_allclose(rises, 10.5 * 0.8 / 0.6)


def test_shadows_tell_how_far_a_ball_stands_before_a_wall():
    y, x = 36.2 - ROW, COLUMN - 40.1
    bulge, gap = np.sqrt((15**2 - x**2 - y**2).clip(0)), 14
    normals, images = np.where(bulge[..., None] > 0, np.dstack([x, y, bulge]) / 15, [0, 0, 1]), []
    for light in LIGHTS:
        beside_ray = np.linalg.norm(np.cross(np.dstack([x, y, 0 * x - gap]), light), axis=2)
        images.append(PAINT * (normals @ light).clip(0) * ((bulge > 0) | (beside_ray > 15)))
    surface = surfrec.reconstruct(Photometric(images, LIGHTS))
    assert surface.mean[36, 40] - surface.mean[36, 70] == pytest.approx(15 + gap, abs=2)  # a pixel of a shadow's length


def test_a_few_heights_correct_the_tilt_that_the_lamps_leave(tmp_path):
    alone = surfrec.reconstruct(with_wrong_lamps(1, count=4))
    row, column = np.array([[5, 5, 66, 66, 36], [5, 74, 5, 74, 40]])
    points = Points(*alone.grid.coordinates(row, column), HILL[row, column], noise=0.01)
    alone.save(tmp_path / "alone")
    corrected = surfrec.load(tmp_path / "alone").update(points)
    assert rms(corrected.mean - HILL) < rms(alone.mean - HILL) / 3
    assert rms(corrected.sigma) < rms(alone.sigma) / 2
    corrected.save(tmp_path / "corrected")
    np.testing.assert_allclose(surfrec.load(tmp_path / "corrected").sigma, corrected.sigma, rtol=1e-4)


def test_modes_agree_in_sigma_sums_and_samples():
    surface, weights = surfrec.reconstruct(with_wrong_lamps(1, count=4)), np.zeros(HILL.shape)
    weights[5, 5] = 1
    assert surface.weighted_sum(weights).sigma == pytest.approx(surface.sigma[5, 5], rel=0.01)
    weights[-6, -6] = 1  # a tilt cancels between opposite corners
    total, draws = surface.weighted_sum(weights), [np.sum(weights * surface.sample(seed=seed)) for seed in range(100)]
    assert total.sigma < surface.sigma[5, 5]
    assert np.std(draws) == pytest.approx(total.sigma, rel=3 / 200**0.5)


def test_large_photographs_wait_on_disk_and_follow_an_overview(tmp_path, monkeypatch):
    for index, image in enumerate(photographs()):
        Image.fromarray(image.astype("f4")).save(tmp_path / f"{index}.tif")
    (tmp_path / "a.lp").write_text("".join(f"{k}.tif {x:f} {y:f} {z:f}\n" for k, (x, y, z) in enumerate(LIGHTS)))
    monkeypatch.setattr("surfrec.io.images.photometric_files._MAX_BYTES_HELD", 0)
    monkeypatch.setattr(Photometric, "_overview_cells", 700)
    camera = io.read_photometric(tmp_path)
    assert len(pickle.dumps(camera)) < HILL.nbytes
    surface = surfrec.reconstruct(camera)
    assert degrees_between(surface.layers["normals"], render.normals(HILL)).mean() < 1
    assert rms(surface.mean - HILL) < 0.05 * HILL.std()
    np.testing.assert_allclose(surfrec.reconstruct(pickle.loads(pickle.dumps(camera))).mean, surface.mean)
