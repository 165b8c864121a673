"""Focus stacks of known surfaces. Heights are in frames."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import surfrec
from support.helpers import read_tif, rms, texture
from surfrec import Grid, InputError, SurfrecWarning, cameras, measure
from surfrec.cameras import render
from surfrec.cameras.defocus import height_map
from surfrec.cameras.defocus.frames import Frames
from surfrec.priors import Matern

SHAPE = (128, 128)
PAINT = 0.1 + 0.8 * texture(SHAPE, blur=0.6)
SMOOTH = 9.5 + Matern(2, 40, 2).sample(Grid(SHAPE), seed=0)
ROW, COLUMN = np.indices(SHAPE)


def frames_of(heights, paint=PAINT, count=20, blur=0.6, noise=0.004):
    rng = np.random.default_rng(0)
    sharp = (ndimage.gaussian_filter(render.focused(heights, paint, k, blur), 0.6) for k in range(count))
    return [each + noise * rng.normal(size=SHAPE) for each in sharp]


def surface_of(frames, **options):
    return surfrec.reconstruct(cameras.FocusStack(frames, **options))


def moved(frame, down, across, scale):
    middle = (np.array(SHAPE) - 1) / 2
    return ndimage.affine_transform(
        frame, [1 / scale] * 2, middle - (middle + np.array([down, across])) / scale, mode="mirror"
    )


FRAMES = frames_of(SMOOTH)


def test_heights_lie_between_the_frames_and_sigma_is_near_their_error():
    """The nearest frame alone errs by 0.29. A sigma from generic constants is right to a factor of two."""
    surface = surface_of(FRAMES)
    assert rms(surface.mean - SMOOTH) < 0.29 / 2
    assert 0.5 < rms((surface.mean - SMOOTH) / surface.sigma) < 2


@pytest.mark.parametrize("step", [2.5, -2.5])
def test_the_step_and_the_pixel_give_real_units(step):
    plain, scaled = surface_of(FRAMES), surface_of(FRAMES, step=step, pixel=0.4, unit="µm")
    assert (scaled.grid.cell, scaled.grid.unit) == ((0.4, 0.4), "µm")
    assert_allclose([scaled.mean, scaled.sigma], [step * plain.mean, abs(step) * plain.sigma], rtol=1e-3)


def test_the_roughness_is_that_of_the_surface():
    plane = np.column_stack([np.ones(ROW.size), ROW.ravel(), COLUMN.ravel()])
    expected = rms(SMOOTH.ravel() - plane @ np.linalg.lstsq(plane, SMOOTH.ravel())[0])
    assert_allclose(measure.roughness(surface_of(FRAMES))[1].mean, expected, rtol=0.05)


def test_the_texture_is_sharper_than_any_frame():
    def similarity(image):
        return np.corrcoef(*(ndimage.laplace(ndimage.gaussian_filter(each, 1)).ravel() for each in (image, PAINT)))[
            0, 1
        ]

    assert similarity(surface_of(FRAMES).layers["texture"][..., 0]) > 0.95 > max(map(similarity, FRAMES))


def test_drift_and_a_change_of_magnification_are_taken_out():
    rng = np.random.default_rng(0)
    motions = np.outer(np.arange(20) - 9.5, [0.5, -0.3, 0.003]) + rng.normal(0, [0.5, 0.5, 0], (20, 3))
    motions -= np.median(motions, axis=0)
    frames = [moved(frame, down, across, 1 + more) for frame, (down, across, more) in zip(FRAMES, motions, strict=True)]
    found = Frames.of([np.atleast_3d(each) for each in frames], align=True).motions
    assert rms((found - motions * [1, 1, 64])[5:15]) < 0.25  # pixels, in the frames that show something sharp
    assert rms((surface_of(frames).mean - SMOOTH)[10:-10, 10:-10]) < 0.29 / 2


def test_a_still_stack_stays_still_though_most_frames_are_wholly_blurred():
    frames = frames_of(20 + COLUMN / 30, count=44, blur=2, noise=0.01)
    assert not Frames.of([np.atleast_3d(each) for each in frames], align=True).motions.any()


def test_a_small_blank_area_and_its_halo_give_no_evidence_and_get_a_wide_sigma():
    is_blank = np.hypot(ROW - 64, COLUMN - 64) < 15
    truth = SMOOTH + 4 * np.exp(-((np.hypot(ROW - 64, COLUMN - 64) / 12) ** 2))
    surface, inner = (
        surface_of(frames_of(truth, np.where(is_blank, 0.95, PAINT))),
        ndimage.binary_erosion(is_blank, iterations=6),
    )
    assert np.mean(surface.support[inner] > 0) < 0.05
    assert np.mean(np.abs(surface.mean - truth)[inner] < 1.96 * surface.sigma[inner]) > 0.95
    assert np.median(surface.sigma[~is_blank]) < 0.29


def test_a_step_stays_sharp():
    truth = np.where(COLUMN < 64, 5.3, 13.6)
    error = surface_of(frames_of(truth, PAINT * np.where(COLUMN < 64, 1, 0.6))).mean - truth
    assert np.abs(error[:, np.abs(COLUMN[0] - 63.5) > 3]).max() < 1  # beyond the reach of the sharpness's window


def test_what_lies_beyond_the_ends_is_left_blank():
    truth = 4 + COLUMN / 4
    with pytest.warns(SurfrecWarning, match="still coming into focus where the stack ends"):
        surface = surface_of(frames_of(truth))
    is_beyond = (truth > 19) & np.isfinite(surface.mean)
    assert np.isnan(surface.mean[truth > 25]).mean() > 0.9
    assert np.mean(np.abs(surface.mean - truth)[is_beyond] < 1.96 * surface.sigma[is_beyond]) > 0.9
    assert rms((surface.mean - truth)[truth < 18]) < 0.29
    assert np.isfinite(surface.mean[truth < 18]).all()


@pytest.mark.parametrize("is_blank", [True, False])
def test_a_wide_area_that_is_never_sharp_is_not_measured(is_blank):
    """A floor far beyond the stack looks like a blank one, so neither may get a height from its surroundings."""
    truth = np.where(COLUMN < 64, SMOOTH, 10 if is_blank else -90)
    with pytest.warns(SurfrecWarning, match="not measured"):
        surface = surface_of(frames_of(truth, np.where(is_blank & (COLUMN >= 64), 0.5, PAINT)))
    assert np.isnan(surface.mean[:, 80:]).all()
    assert not surface.support[:, 80:].any()
    assert rms((surface.mean - truth)[:, :56]) < 0.29  # the error of the nearest frame
    assert np.isfinite(surface.mean[:, :56]).all()


def test_many_frames_to_a_peak_are_averaged_without_moving_it():
    truth = 8 * SMOOTH
    camera = cameras.FocusStack(frames_of(truth, count=160, blur=0.6 / 8))
    error = surfrec.reconstruct(camera).mean - truth
    assert camera._blocks.stride > 1
    assert rms(error) < 8 * 0.29 / 2
    assert abs(error.mean()) < 0.25  # of the half frame that a run's middle lies from its start, at least


def test_blocks_and_tiles_give_the_surface_of_one_solve(tmp_path, monkeypatch):
    whole = surface_of(FRAMES)
    monkeypatch.setattr(height_map, "_MAX_SIDE", 64)
    surfrec.reconstruct_in_tiles(tmp_path / "r", cameras.FocusStack(FRAMES), tile=48)
    assert rms((read_tif(tmp_path / "r" / "height.tif") - whole.mean) / whole.sigma) < 0.1
    assert rms(read_tif(tmp_path / "r" / "sigma.tif") / whole.sigma - 1) < 0.1


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (FRAMES[:2], "a peak needs three"),
        ([FRAMES[k] for k in np.random.default_rng(0).permutation(20)], "out of order"),
        ([*FRAMES[:7], np.ones(SHAPE), *FRAMES[8:]], "frame 8 is blank"),
        ([FRAMES[9]] * 5, "about as sharp as one another"),
        ([np.zeros(SHAPE)] * 5, "about as sharp as one another"),
        (frames_of(np.full(SHAPE, 10.0), count=8), "beyond the first or the last frame"),
        ([*FRAMES, PAINT[:100]], "frame 21: it is 128 × 100"),
    ],
)
def test_a_stack_that_shows_no_heights_is_refused(frames, cause):
    with pytest.raises(InputError, match=cause):
        surface_of(frames)
