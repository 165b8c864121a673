"""A stated error is neither lost nor averaged away: not by updates, a grid's size, time or a solid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import surfrec
from support import shapes
from support.helpers import assert_honest, flight, read_tif, rms, run, status_of, thinned, write_tif
from surfrec import Field, Grid, Mode, Pinhole, Solid, SourceError, SurfrecWarning, Tracker, measure, reconstruct
from surfrec.cameras import Depth, Heights, MultiView
from surfrec.dynamics import RandomWalk
from surfrec.priors import Exponential

GRID, PRIOR = Grid((24, 24)), Exponential(3, 10)
X = GRID.centres()[0] - 12
TRUTH = PRIOR.sample(GRID, seed=0)
TERMS = {
    "offset": SourceError(offset=1),
    "tilt": SourceError(tilt=0.05),
    "even field": Field(0.3, 12),
    "mapped field": Field(np.full(GRID.shape, 0.3), 12),
    "bowl": Mode("bowl", X**2 / 200),
    "owned": Mode("zero", np.full(GRID.shape, 0.5), owner="the gauge"),
}
sources = st.tuples(st.sets(st.sampled_from(sorted(TERMS)), max_size=2), st.sampled_from([0.1, 1.0]))


def draw_of(term, rng):
    if "field" in term:
        return Exponential(0.3, 12).sample(GRID, seed=rng)
    if term == "tilt":
        return 0.05 * (rng.normal() * X + rng.normal() * X.T)
    return rng.normal() * {"offset": 1, "bowl": X**2 / 200, "owned": 0.5}[term]


def survey(terms, share, seed, truth=TRUTH):
    terms, rng = sorted(terms), np.random.default_rng(seed)
    seen = truth + sum(draw_of(term, rng) for term in terms if term != "owned")
    return Heights(thinned(seen, share, seed, 0.1), noise=0.1, error=[TERMS[term] for term in terms] or None)


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
@settings(max_examples=25)
@given(sources, sources)
def test_whatever_their_errors_more_data_do_not_raise_sigma(first, second):
    before = reconstruct(survey(*first, seed=1), prior=PRIOR)
    after = before.update(survey(*second, seed=2))
    assert np.median(after.sigma / before.sigma) < 1.02
    assert measure.volume(after).sigma < 1.02 * measure.volume(before).sigma


@pytest.mark.parametrize("term", sorted(TERMS.keys() - {"tilt"}))
def test_a_volume_is_off_by_one_sigma(term):
    errors, sigmas = [], []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        truth = PRIOR.sample(GRID, seed=rng)
        seen = rng.normal(truth + draw_of(term, rng), 0.1)
        volume = measure.volume(reconstruct(Heights(seen, noise=0.1, error=TERMS[term]), prior=PRIOR))
        errors.append(volume.mean - truth.sum())
        sigmas.append(volume.sigma)
    assert_honest(errors, sigmas, independent=60)


@pytest.mark.filterwarnings("ignore:.*pooled into one")
@pytest.mark.parametrize(("sensors", "independent"), [("aaaa", 1), ("abcd", 4)])
def test_only_the_biases_of_different_sensors_average(sensors, independent):
    down, rng = Pinhole([[600, 0, 24], [0, 600, 24], [0, 0, 1]], np.diag([1.0, -1, -1, 1])), np.random.default_rng(0)
    surface = surfrec.Surface(Grid((20, 20), 0.005, origin=(-0.05, 0.05)))
    for sensor in sensors:
        frames = [rng.normal(2, 4e-4, (48, 48))]
        surface = surface.update(Depth(frames, [down], noise=1e-4, bias=0.01, upright=True, sensor=sensor))
    assert_allclose(measure.volume(surface).sigma, 0.02 * 0.1**2 / independent**0.5, rtol=0.05)  # it allows for slope


@pytest.mark.slow
def test_no_answer_jumps_with_the_size_of_the_grid():
    """The grids are either side of a quarter of a million cells, and share all but one row of data."""
    grid, prior = Grid((501, 500)), Exponential(5, 100)
    truth, field = prior.sample(grid, seed=0), Exponential(0.5, 100).sample(grid, seed=1)
    image, control, results = thinned(truth + field, 1, 2, 0.05), thinned(truth, 1e-3, 3, 0.01), []
    for rows in (500, 501):
        erring = Heights(image[:rows], noise=0.05, error=Field(np.full((rows, 500), 0.5), 100))
        results.append(reconstruct(erring, Heights(control[:rows], noise=0.01), prior=prior))
    smaller, larger = results
    assert rms((larger.mean[:500] - smaller.mean) / smaller.sigma) < 0.4
    assert_allclose(np.median(larger.sigma), np.median(smaller.sigma), rtol=0.02)
    assert_honest(smaller.mean - truth[:500], smaller.sigma, independent=250)


@pytest.mark.parametrize(("term", "of_one"), [("offset", 1.0), ("owned", 0.0)])
def test_a_change_has_the_errors_that_two_surveys_do_not_share(term, of_one):
    tracker = Tracker(GRID, RandomWalk(rate=1, length=10), PRIOR)
    for time in range(2):
        epoch = tracker.update(survey([term], 1, seed=time), time)
    of_noise = 0.1 * GRID.size**0.5
    assert_allclose(epoch.change.net.sigma, 2**0.5 * np.hypot(of_one * GRID.size, of_noise), rtol=0.05)


def test_a_tracker_that_was_stored_goes_on_alike(tmp_path):
    tracker, later = Tracker(GRID, RandomWalk(rate=1, length=10), PRIOR), survey(["owned", "mapped field"], 1, seed=2)
    tracker.update(survey(["owned", "offset"], 1, seed=1), 0)
    tracker.save(tmp_path / "track")
    assert_allclose(
        Tracker.load(tmp_path / "track").update(later, 1).change.net, tracker.update(later, 1).change.net, 1e-3
    )


@pytest.fixture
def results(tmp_path):
    """Two surveys of the same ground, each of which may be a metre off."""
    for seed in (1, 2):
        reconstruct(survey(["offset"], 1, seed), prior=PRIOR).save(tmp_path / str(seed))
    return tmp_path / "1", tmp_path / "2"


def test_results_bring_their_errors_to_fuse(results, tmp_path):
    run("fuse", *results, "-o", tmp_path / "both", "--no-pictures", "--quiet")
    assert_allclose(measure.volume(surfrec.load(tmp_path / "both")).sigma, GRID.size / 2**0.5, rtol=0.02)


def test_results_bring_their_errors_to_track(results, tmp_path):
    run("track", *results, "--times", "0,1", "-o", tmp_path / "track", "--no-pictures", "--quiet")
    assert_allclose(np.median(read_tif(next((tmp_path / "track").rglob("change_sigma.tif")))), 2**0.5, rtol=0.05)


def test_a_result_that_is_added_to_itself_is_noticed(tmp_path, capsys):
    run("fuse", write_tif(tmp_path / "a.tif", TRUTH), "--noise", 0.1, "-o", tmp_path / "r", "--no-pictures")
    assert status_of("fuse", tmp_path / "r/height.tif", "--update", tmp_path / "r", "--no-pictures") == 2
    assert "is already in" in capsys.readouterr().err


def ball_frames(views, bias=0.0, stated=0.0, **more):
    depths = np.array(shapes.depths_of(shapes.ball))[views]
    noisy = np.random.default_rng(views.start).normal(depths * (1 + bias), 0.002)
    return Depth(noisy, shapes.LENSES[views], noise=0.002 / 2.6**2, bias=stated, **more)


EVEN, ODD, VOXEL = slice(0, None, 2), slice(1, None, 2), 0.03


@pytest.mark.slow
def test_a_solid_is_the_same_in_any_order_and_through_files(tmp_path):
    first, second = ball_frames(EVEN, stated=0.002), ball_frames(ODD, stated=0.002)
    together = Solid(VOXEL).update(first, second)
    Solid(VOXEL).update(second).save(tmp_path / "half")
    distance, sigma = Solid.load(tmp_path / "half").update(first).distance(together.vertices)
    assert rms(distance / sigma) < 0.1
    assert_allclose(np.median(sigma), np.median(together.sigma), rtol=0.05)


@pytest.mark.slow
def test_a_biased_sensor_does_not_spoil_a_solid():
    before = Solid(VOXEL).update(ball_frames(EVEN))
    after = before.update(ball_frames(ODD, bias=0.005, stated=0.005))
    assert np.median(after.sigma) < 1.02 * np.median(before.sigma)
    assert rms(shapes.ball(after.vertices)) < 1.2 * rms(shapes.ball(before.vertices))


@pytest.mark.slow
def test_a_sensors_bias_stays_in_a_solids_volume():
    solid = Solid(VOXEL).update(ball_frames(EVEN, 0.005, 0.005)).update(ball_frames(ODD, 0.005, 0.005))
    volume = solid.closed().volume()
    assert 0.5 < (shapes.BALL_VOLUME - volume.mean) / volume.sigma < 1.5


@pytest.mark.filterwarnings("ignore:.*not one height field")
def test_arrays_with_opengl_poses_get_a_warning():
    lenses = [Pinhole(lens.matrix, lens.pose @ np.diag([1, -1, -1, 1])) for lens in shapes.LENSES]
    with pytest.warns(SurfrecWarning, match="OpenGL's axes.*check=False"):
        reconstruct(Depth(shapes.depths_of(shapes.ball), lenses, upright=True))


@pytest.mark.filterwarnings("error::surfrec.SurfrecWarning")
def test_photographs_with_opengl_poses_get_a_warning():
    lenses, images, _ = flight()
    turned = [Pinhole(lens.matrix, lens.pose @ np.diag([1, -1, -1, 1])) for lens in lenses]
    with pytest.raises(SurfrecWarning, match="OpenGL's axes"):
        MultiView(images, turned).match()


def test_too_little_memory_drops_no_error(tmp_path):
    data = survey(["mapped field", "offset"], 1, seed=1), survey([], 0.1, seed=2)
    with pytest.warns(SurfrecWarning, match="more than the 0.1 GB"):
        surfrec.reconstruct_in_tiles(tmp_path / "tiled", *data, prior=PRIOR, memory=0.1)
    assert_allclose(surfrec.load(tmp_path / "tiled").sigma, reconstruct(*data, prior=PRIOR).sigma, rtol=0.01)
