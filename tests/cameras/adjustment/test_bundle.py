"""Placing and adjusting poses, against closed forms and against many simulated flights."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from support.flights import FOCAL, HEIGHT, LENS, MIDDLE, height_at, observations_of, poses, true_block
from support.helpers import assert_honest
from surfrec import Pinhole
from surfrec.cameras.adjustment.bundle import Priors, adjust
from surfrec.cameras.adjustment.georeference import (
    LEVEL_FLIGHT,
    adjust_on_map,
    as_level_flight,
    place_rigidly,
)
from surfrec.cameras.adjustment.gnss import NO_GNSS, KnownPositions, flights_of
from surfrec.cameras.adjustment.ground_control import NO_CONTROL, ControlPoints, without_stray_marks
from surfrec.cameras.adjustment.image_block import moved_points, moved_poses
from surfrec.cameras.adjustment.pose_error import POSE_MODES, PoseError
from surfrec.cameras.adjustment.similarity import fit_similarity, similarity_error

LENS_SIGMAS = np.array([[0.03 * FOCAL, 2, 2, 0.05, 0.02, 1e-3, 1e-3, 0.01]])
UP = np.eye(3)[2]
SIMILARITY = np.eye(4)
SIMILARITY[:3] = np.column_stack([0.07 * Rotation.from_rotvec([1, 2, 0.5]).as_matrix(), [3, 4, 5]])


def gps(centres, rng, accuracy=np.nan):
    exact = KnownPositions.of_gps(
        range(len(centres)), centres, 3.0 * np.arange(len(centres)), np.full(centres.shape, accuracy)
    )
    errors = np.linalg.cholesky(exact.covariance) @ rng.normal(size=(3, len(centres), 1))
    return exact._replace(positions=centres + errors[..., 0].T)


def marks_in(block, rng):
    x, y = (np.ravel(each) for each in np.meshgrid(MIDDLE[0] + [-16, 0, 16], MIDDLE[1] + [-12, 0, 12]))
    points = np.column_stack([x, y, height_at(x, y)])
    return ControlPoints.of(
        [f"p{k}" for k in range(9)], rng.normal(points, 0.02), 0.02, observations_of(block.cameras(), points, rng, 0.5)
    )


def test_placing_undoes_a_similarity_and_its_uncertainty_has_the_closed_form():
    square = MIDDLE + np.array([[10, 10, 0], [-10, 10, 0], [-10, -10, 0], [10, -10, 0.0]])
    anchors = KnownPositions.loosely_at(square, 0.5)
    assert_allclose(
        moved_points(model := moved_points(square - MIDDLE, SIMILARITY), fit_similarity(model, anchors).similarity),
        square,
        atol=1e-6,
        rtol=0,
    )
    error = similarity_error(square, anchors, PoseError.about(square, UP))
    assert error.sigmas["offset"] == pytest.approx(0.5 / 2)
    assert error.sigmas["tilt_east"] / error.radius == pytest.approx(0.5 / (10 * 2))


def test_positions_on_a_line_place_nothing():
    line = np.outer(np.arange(6.0), [10, 5, 0])
    assert fit_similarity(line, KnownPositions.loosely_at(line, 0.5)) is None


def test_a_pause_parts_two_flights():
    assert flights_of(np.array([5000.0, 0, 3, 5003, 900])).tolist() == [1, 0, 0, 1, 0]


@pytest.mark.parametrize("accuracy", [np.nan, 0.02], ids=["GPS", "RTK"])
def test_the_adjustments_sigmas_hold_over_many_flights(accuracy):
    rng, errors, sigmas = np.random.default_rng(0), [], []
    for _ in range(20):
        block = true_block(rng)
        priors = Priors(rng.normal(LENS, LENS_SIGMAS), LENS_SIGMAS, gps(block.centres, rng, accuracy), NO_CONTROL)
        adjusted, blank = adjust(block, priors), PoseError.about(block.points, UP)
        moves = np.stack([blank.move(name, block.points).ravel() for name in POSE_MODES], -1)
        errors.append(np.linalg.lstsq(moves, (adjusted.block.points - block.points).ravel())[0])
        sigmas.append([adjusted.error(blank).sigmas[name] for name in POSE_MODES])
    for name in ("offset", "tilt_east", "shift_north", "turn", "scale", "bowl"):
        assert_honest(*(np.array(each)[:, POSE_MODES.index(name)] for each in (errors, sigmas)), independent=20)


def test_level_views_of_flat_ground_keep_the_tagged_focal_length_and_its_uncertainty():
    rng = np.random.default_rng(1)
    block = true_block(rng)
    block.poses[:, :3, :3], block.poses[:, 2, 3], block.points[:, 2] = np.diag([1.0, -1, -1]), HEIGHT, 0
    block = replace(block, observations=observations_of(block.cameras(), block.points, rng, 0.1))
    tagged = LENS * [1.03, 1, 1, 1, 1, 1, 1, 1]
    adjusted = adjust(
        block, Priors(tagged[None], LENS_SIGMAS, KnownPositions.loosely_at(block.centres, 0.01), NO_CONTROL)
    )
    assert adjusted.block.lenses[0, 0] == pytest.approx(1.03 * FOCAL, rel=0.01)
    assert adjusted.error(PoseError.about(block.points, UP)).sigmas["offset"] == pytest.approx(0.03 * HEIGHT, rel=0.1)


def test_a_marks_residual_is_that_of_an_adjustment_without_it():
    rng = np.random.default_rng(2)
    block = true_block(rng)
    gcps = marks_in(block, rng)
    priors = Priors(LENS[None], LENS_SIGMAS, gps(block.centres, rng).beside_control(), gcps)
    residuals, covariances = adjust(block, priors).gcp_residuals_left_out()
    first = gcps.observations.taken(gcps.observations.points == 0)
    as_tie = type(first)(
        *map(np.concatenate, zip(block.observations, first._replace(points=first.points + 150), strict=True))
    )
    untied = replace(block, points=np.vstack([block.points, gcps.positions[0]]), observations=as_tie)
    without = adjust(untied, priors._replace(gcps=gcps.taken(np.arange(9) > 0)))
    # As a tie point its observations weigh a little differently, hence a third of a sigma.
    assert (
        np.abs(without.block.points[150] - gcps.positions[0] - residuals[0]) < np.diag(covariances[0]) ** 0.5 / 3
    ).all()


@pytest.mark.parametrize("typo", [[1000, 0, 0], [0, 9, 0], [0, 0, -2]])
@pytest.mark.parametrize("has_gps", [False, True])
def test_a_mistyped_mark_is_left_out(typo, has_gps):
    rng = np.random.default_rng(3)
    block = true_block(rng)
    gcps, gnss, model = (
        marks_in(block, rng),
        gps(block.centres, rng) if has_gps else NO_GNSS,
        block.moved(SIMILARITY),
    )
    gcps.positions[4] += typo
    placed = place_rigidly(model.cameras(), model.points, gnss, gcps, is_adjusted=False)
    priors = Priors(LENS[None], LENS_SIGMAS, placed.gnss, placed.gcps)
    adjusted, _, residuals = adjust_on_map(model.moved(placed.similarity), priors)
    (dropped,) = [each for each in [*placed.residuals, *residuals] if not each.is_used]
    assert dropped.name == "p4"
    assert (np.abs(dropped.residual + typo) < 4 * dropped.sigma).all()
    assert "p4" not in adjusted.priors.gcps.names


def test_a_gps_jump_and_a_misplaced_mark_are_left_out():
    rng = np.random.default_rng(4)
    block = true_block(rng)
    gnss, gcps = gps(block.centres, rng), marks_in(block, rng)
    gnss.positions[5, 0] += 40
    assert set(range(9)) - set(place_rigidly(block.cameras(), block.points, gnss, NO_CONTROL).gnss.views) == {5}
    gcps.observations.pixels[7] += 25
    assert without_stray_marks(block.cameras(), gcps)[1] == [(gcps.observations.points[7], gcps.observations.views[7])]


def long_flight():
    """Six strips of ten, 2 s apart."""
    cameras = [Pinhole(np.eye(3), pose) for pose in poses(np.random.default_rng(0), 6, 10)]
    return cameras, np.array([camera.centre for camera in cameras])


@pytest.mark.parametrize("fault", ["trend", "step"])
def test_altitudes_that_drift_or_jump_tilt_the_map_by_no_more_than_its_sigma(fault):
    (cameras, centres), rng, tilts, sigmas = long_flight(), np.random.default_rng(5), [], []
    is_late = np.arange(60) >= 30
    for _ in range(12):
        seconds = 3.0 * np.arange(60) + 300 * is_late * (fault == "step")
        gnss = KnownPositions.of_gps(range(60), centres, seconds, np.full(centres.shape, np.nan))
        errors = (np.linalg.cholesky(gnss.covariance) @ rng.normal(size=(3, 60, 1)))[..., 0].T
        errors[:, 2] += 15 * is_late if fault == "step" else np.linspace(0, 40, 60)
        placed = place_rigidly(cameras, centres, gnss._replace(positions=centres + errors), NO_CONTROL)
        tilts.append(placed.similarity[2, :2])
        sigmas.append([placed.error.sigmas[name] / placed.error.radius for name in ("tilt_east", "tilt_north")])
    assert_honest(np.array(tilts), np.array(sigmas), independent=12)  # both tilts follow the one drift in time


def test_a_level_flight_needs_no_altitudes():
    cameras, centres = long_flight()
    gnss = gps(centres, np.random.default_rng(6))
    gnss.positions[:, 2] = 0
    model = [replace(camera, pose=moved_poses(camera.pose, SIMILARITY)) for camera in cameras]
    placed = place_rigidly(model, moved_points(centres, SIMILARITY), as_level_flight(model, gnss), NO_CONTROL)
    assert np.abs((placed.similarity @ SIMILARITY)[2, :2]).max() < LEVEL_FLIGHT
    assert placed.error.sigmas["tilt_east"] / placed.error.radius == pytest.approx(LEVEL_FLIGHT, rel=0.1)


def test_of_three_marks_the_two_that_meet_are_kept():
    rng = np.random.default_rng(7)
    block = true_block(rng)
    gcps = marks_in(block, rng).taken(np.arange(9) == 4)
    three = gcps.observations.taken(np.isin(gcps.observations.views, [0, 1, 8]))
    three.pixels[2] += [90, -60]  # the far view has most leverage on a fit to all three
    assert without_stray_marks(block.cameras(), gcps._replace(observations=three))[1] == [(0, 8)]
