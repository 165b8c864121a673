"""Surveys of ground that changed are aligned on what did not."""

import json

import numpy as np
import pytest

import surfrec
from support.biased_terrain import GRID, TRUTH, X, Y
from support.helpers import (
    assert_honest,
    read_tif,
    reconstruct_to,
    rms,
    run,
    thinned,
    write_tif,
)
from surfrec import SourceError, Tracker, measure
from surfrec.cameras import Heights
from surfrec.priors import Matern

RADIUS = np.hypot(X - 48, Y - 48)
HEAP, STABLE = 2 * np.maximum(1 - (RADIUS / 20) ** 2, 0), RADIUS > 28


def erring_survey(seed, heap, stated=None):
    """Each has an offset, a tilt and a field of its own."""
    offset, tilt = np.random.default_rng(seed).normal(0, [1, 0.01])
    error = offset + tilt * X + Matern(0.3, 10, 1.5).sample(GRID, seed=200 + seed)
    return Heights(thinned(TRUTH + heap * HEAP + error, 1, 300 + seed, 0.05), noise=0.05, error=stated)


@pytest.mark.slow
def test_a_volume_against_a_survey_holds_once_they_are_aligned_on_stable_ground():
    nets, runs = [], 10
    for seed in range(runs):
        before, after = (surfrec.reconstruct(erring_survey(2 * seed + heap, heap)) for heap in (0, 1))
        nets.append(measure.volume(measure.align(after, before, STABLE), before, ~STABLE))
    mean, sigma = np.transpose(nets)
    assert_honest(mean - HEAP.sum(), sigma, independent=runs)


@pytest.mark.slow
def test_a_tracked_volume_holds_with_stable_ground_also_after_a_save(tmp_path):
    nets, differences, runs = [], [], 5
    for seed in range(runs):
        tracker = Tracker(GRID, stable=STABLE)
        for time in range(3):
            change = tracker.update(erring_survey(3 * seed + time, time), time).change
            tracker.save(tmp_path)
            tracker = Tracker.load(tmp_path)
            if change:
                nets.append(change.net)
                differences.append(((change.difference.mean - HEAP) / change.difference.sigma)[RADIUS < 20])
    mean, sigma = np.transpose(nets)
    assert_honest(mean - HEAP.sum(), sigma, independent=2 * runs)
    assert_honest(differences, 1, independent=2 * runs * 3)  # the heap is about three patches of the field


@pytest.mark.slow
def test_the_commands_take_stable_ground_and_say_what_is_left_out_without_it(tmp_path, capsys):
    rings = [[[0, 0], [96, 0], [96, 96], [0, 96], [0, 0]], [[22, 22], [74, 22], [74, 74], [22, 74], [22, 22]]]
    (stable := tmp_path / "stable.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": rings}))
    surveys = [write_tif(tmp_path / f"{k}.tif", thinned(TRUTH + k * (HEAP + 1), 1, k, 0.05)) for k in range(2)]
    before, after = (reconstruct_to(tmp_path / path.stem, "fuse", path, "--noise", 0.05) for path in surveys)
    for more in ([], ["--stable", stable]):
        reconstruct_to(tmp_path / "t", "track", *surveys, "--times", "0,1", "--noise", 0.05, *more)
        run("measure", after, "--against", before, *more)
        assert capsys.readouterr().out.count("--stable would find any others") == (0 if more else 2)
    run("measure", after, "--against", before, "--stable", stable, "--json")
    tracked = json.loads((tmp_path / "t" / "summary.json").read_text())["epochs"][-1]["net"]
    for net in (json.loads(capsys.readouterr().out)["net_volume"], tracked):
        assert abs(net["value"] - HEAP.sum()) < 3 * net["sigma"] < 0.1 * HEAP.sum()


@pytest.mark.slow
def test_still_ground_is_found_if_none_is_given():
    nets, runs = [], 6
    for seed in range(runs):
        tracker = Tracker(GRID)
        for time in range(2):
            epoch = tracker.update(erring_survey(2 * seed + time, 4 * time, SourceError.unknown()), time)
        nets.append(epoch.change.net)
    mean, sigma = np.transpose(nets)
    assert_honest(mean - 4 * HEAP.sum(), sigma, independent=runs)


def test_stated_errors_of_both_surveys_widen_a_tracked_volume():
    tracker = Tracker(GRID)
    for time, offset in enumerate((0.3, 0.4)):
        survey = Heights(thinned(TRUTH, 1, time, 0.05), noise=0.05, error=SourceError(offset=offset))
        change = tracker.update(survey, time).change
    assert change.net.sigma == pytest.approx(0.5 * GRID.size, rel=0.01)
    assert np.median(change.difference.sigma) == pytest.approx(np.hypot(0.5, 0.05 * 2**0.5), rel=0.01)


@pytest.mark.slow
def test_the_command_tracks_in_the_frame_of_the_reference(tmp_path, capsys):
    surveys = [write_tif(tmp_path / f"{k}.tif", thinned(TRUTH + k * 4 * HEAP + 3 - k, 1, k, 0.05)) for k in range(3)]
    good = write_tif(tmp_path / "good.tif", thinned(TRUTH, 1, 9, 0.05))
    words = ["--noise", 0.05, "--align"]
    reconstruct_to(tmp_path / "t", "track", *surveys[:2], "--times", "0,1", *words, "--reference", good)
    assert "what seemed stable" in capsys.readouterr().out
    reconstruct_to(tmp_path / "t", "track", surveys[2], "--times", 2, *words, "--update", tmp_path / "t")
    assert rms(read_tif(tmp_path / "t" / "height.tif") - TRUTH - 8 * HEAP) < 2 * 0.05
    net = json.loads((tmp_path / "t" / "summary.json").read_text())["epochs"][-1]["net"]
    assert abs(net["value"] - 4 * HEAP.sum()) < 3 * net["sigma"] < 0.4 * HEAP.sum()
