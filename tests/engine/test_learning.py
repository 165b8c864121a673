import numpy as np
import pytest

import surfrec
from helpers import coverage, rms, thinned
from surfrec import Grid
from surfrec.cameras import Heights, Points
from surfrec.priors import Auto, Exponential, Matern, SelfAffine

GRID = Grid((96, 96))


@pytest.mark.parametrize(
    ("true", "open_prior"),
    [
        (Exponential(3, 6), Exponential()),
        (Matern(3, 8, 1.0), Matern()),
        (SelfAffine(3, 40, 0.7), SelfAffine(length=40)),
    ],
)
def test_parameters_are_recovered_within_two_standard_errors(true, open_prior):
    z = []
    for seed in range(5):
        values = thinned(true.sample(GRID, seed=seed), 0.4, seed, 0.3)
        surface = surfrec.reconstruct(Heights(values, noise=0.3), prior=open_prior)
        z += [
            np.log((found := getattr(surface.prior, name)) / getattr(true, name)) * found / error
            for name, error in surface.prior_errors.items()
        ]
    assert 0.3 < rms(z) < 2


def test_noise_and_spectrum_are_learned_together():
    true = Matern(3, 15, 1.3)
    truth = true.sample(GRID, seed=0)
    values = thinned(truth, 0.5, noise=0.4)
    learned, told = (surfrec.reconstruct(Heights(values)), surfrec.reconstruct(Heights(values, noise=0.4), prior=true))
    assert learned.sources[0]["noise"] == pytest.approx(0.4, rel=0.12)
    assert rms(learned.mean - truth) < 1.05 * rms(told.mean - truth)
    assert 0.91 < coverage(learned.mean - truth, learned.sigma) < 0.98


def test_sigma_follows_local_roughness():
    truth = Exponential(1, 10).sample(GRID, seed=0) * np.where(np.arange(96) < 48, 1, 5)
    camera = Heights(thinned(truth, 0.3), noise=0)
    local, even = (surfrec.reconstruct(camera, prior=Auto(local=flag)).sigma for flag in (True, False))
    assert np.median(local[:, 60:]) / np.median(local[:, :36]) == pytest.approx(5, rel=0.25)
    assert np.median(even[:, 60:]) / np.median(even[:, :36]) == pytest.approx(1, rel=0.1)


def test_oblong_cells_and_anisotropy_are_calibrated():
    grid, prior = Grid((80, 80), (1.0, 4.0)), Exponential(2, 12, aspect=2)
    truth = prior.sample(grid, seed=0)
    surface = surfrec.reconstruct(Heights(thinned(truth, 0.15, noise=0.1), grid, 0.1), prior=prior)
    assert rms((surface.mean - truth) / surface.sigma) == pytest.approx(1, abs=0.1)


def test_spikes_are_set_aside_and_counted():
    truth = Matern(3, 15, 1.3).sample(GRID, seed=0)
    values = thinned(truth, 1, noise=0.1)
    values[10::20, 10::20] += 40
    surface = surfrec.reconstruct(Heights(values, noise=0.1), prior=Matern(3, 15, 1.3))
    assert surface.sources[0]["set_aside"] == 25
    assert np.abs(surface.mean - truth).max() < 0.7


def test_exact_points_that_disagree_are_averaged():
    points = Points([1.5, 1.5, 4.5], [1.5, 1.5, 4.5], [1, 3, 2], noise=0)
    surface = surfrec.reconstruct(points, grid=Grid((6, 6)), prior=Exponential(1, 5))
    assert surface.at(1.5, 1.5).mean == pytest.approx(2, abs=1e-6)


def test_a_vertical_offset_is_estimated():
    truth = Exponential(3, 20).sample(GRID, seed=0)
    first, second = thinned(truth, 0.3, 1, 0.2), thinned(truth + 7, 0.3, 2, 0.2)
    surface = surfrec.reconstruct(Heights(first, noise=0.2), Heights(second, noise=0.2, offset=True))
    report = surface.sources[1]
    assert abs(report["offset"] - 7) < 3 * report["offset_sigma"] < 0.05
    assert abs(np.mean(surface.mean - truth)) < 0.03


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_changing_the_unit_scales_the_answer(unit):
    values = thinned(Exponential(3, 10).sample(Grid((40, 40)), seed=0), 0.5, noise=0.3) + 50
    plain, scaled = (surfrec.reconstruct(Heights(values * k, Grid((40, 40), k))) for k in (1, unit))
    np.testing.assert_allclose([scaled.mean / unit, scaled.sigma / unit], [plain.mean, plain.sigma], rtol=1e-3)


@pytest.mark.parametrize(
    "values", [[[5.0]], [[5.0, np.nan, np.nan]], np.full((9, 9), 5.0), np.zeros((9, 9)), [[1.0, 2, np.nan, 4, 3]]]
)
@pytest.mark.parametrize("noise", [None, 0, 0.1])
def test_scant_or_constant_data_give_a_finite_answer_or_a_refusal(values, noise):
    if np.count_nonzero(np.isfinite(values)) < 3:
        with pytest.raises(surfrec.InputError, match="too few"):
            surfrec.reconstruct(Heights(values, noise=noise))
        return
    surface = surfrec.reconstruct(Heights(values, noise=noise))
    assert np.nanmin(values) - 1e-6 <= surface.mean.mean() <= np.nanmax(values) + 1e-6
    assert (surface.sigma > 0).all()
    assert np.isfinite([level.bits for level in surface.information()]).all()
