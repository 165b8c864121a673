import numpy as np
import pytest

import surfrec
from support.helpers import assert_honest, rms, thinned
from surfrec import Grid
from surfrec.cameras import Heights, Points
from surfrec.engine.update import sample_windows
from surfrec.engine.update.fit import Fit
from surfrec.priors import Auto, Exponential, Matern, SelfAffine

GRID = Grid((96, 96))


@pytest.mark.slow
def test_learned_parameters_scatter_by_their_standard_errors():
    families = [
        (Exponential(3, 6), Exponential()),
        (Matern(3, 8, 1.0), Matern()),
        (SelfAffine(3, 40, 0.7), SelfAffine(length=40)),
    ]
    errors, sigmas, surveys = [], [], 24
    for seed in range(surveys):
        true, left_open = families[seed % 3]
        values = thinned(true.sample(GRID, seed=seed), 0.4, surveys + seed, 0.3)
        surface = surfrec.reconstruct(Heights(values, noise=0.3), prior=left_open)
        for name, sigma in surface.prior_errors.items():
            found = getattr(surface.prior, name)
            errors.append(np.log(found / getattr(true, name)))
            sigmas.append(sigma / found)
    assert_honest(errors, sigmas, independent=surveys)  # the parameters from one survey err together


def test_noise_and_spectrum_are_learned_together():
    true = Matern(3, 15, 1.3)
    truth = true.sample(GRID, seed=0)
    values = thinned(truth, 0.5, noise=0.4)
    learned, told = (surfrec.reconstruct(Heights(values)), surfrec.reconstruct(Heights(values, noise=0.4), prior=true))
    # Only the finest quarter of the n frequencies tells of the noise, so it errs by 1 / √(2 n / 4) of itself.
    assert learned.sources[0]["noise"] == pytest.approx(0.4, rel=3 * (2 / np.isfinite(values).sum()) ** 0.5)
    assert rms(learned.mean - truth) < 1.05 * rms(told.mean - truth)
    assert_honest(learned.mean - truth, learned.sigma, independent=GRID.size / 16)


def test_sigma_follows_local_roughness():
    truth = Exponential(1, 10).sample(GRID, seed=0) * np.where(np.arange(96) < 48, 1, 5)
    camera = Heights(thinned(truth, 0.3), noise=0)
    local, even = (surfrec.reconstruct(camera, prior=Auto(local=flag)) for flag in (True, False))
    assert np.median(local.sigma[:, 60:]) > 3 * np.median(local.sigma[:, :36])
    for side in (np.s_[:, :36], np.s_[:, 60:]):
        gaps = local.support[side] == 0
        assert_honest((local.mean - truth)[side][gaps], local.sigma[side][gaps], independent=gaps.sum() / 9)
    assert np.median(even.sigma[:, 60:]) / np.median(even.sigma[:, :36]) == pytest.approx(1, rel=0.1)


def test_oblong_cells_and_anisotropy_are_calibrated():
    grid, prior = Grid((80, 80), (1.0, 4.0)), Exponential(2, 12, aspect=2)
    truth = prior.sample(grid, seed=0)
    surface = surfrec.reconstruct(Heights(thinned(truth, 0.15, noise=0.1), grid, 0.1), prior=prior)
    assert_honest(surface.mean - truth, surface.sigma, independent=grid.size * 0.15 / 2)  # a patch for two data


def test_spikes_are_set_aside_and_counted():
    truth = Matern(3, 15, 1.3).sample(GRID, seed=0)
    values = thinned(truth, 1, noise=0.1)
    values[10::20, 10::20] += 40
    surface = surfrec.reconstruct(Heights(values, noise=0.1), prior=Matern(3, 15, 1.3))
    assert surface.sources[0]["set_aside"] == 25
    spikes = np.s_[10::20, 10::20]
    assert_honest((surface.mean - truth)[spikes], surface.sigma[spikes], independent=25)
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
    assert abs(report["offset"] - 7) < 3 * report["offset_sigma"]
    # It is at least as good as the cells in both surveys make it, and at best as if all cells were.
    paired, each = np.isfinite(first + second).sum(), np.isfinite(first).sum()
    assert 0.2 * (2 / each) ** 0.5 < report["offset_sigma"] < 0.2 * (2 / paired) ** 0.5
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


def test_learning_that_starts_on_windows_ends_where_learning_on_all_data_does(monkeypatch):
    """The two stop within a tolerance that stands for about a tenth of a power, and so a twentieth of a sigma."""
    grid, rounds, solve = Grid((300, 300)), [], Fit.solve
    values = thinned(Exponential(3, 20).sample(grid, seed=0), 0.7, noise=3)

    def counted(fit, **options):
        rounds[-1] += len(fit.terms[0].values) > grid.size / 2
        return solve(fit, **options)

    def learned():
        rounds.append(0)
        return surfrec.reconstruct(Heights(values))

    monkeypatch.setattr(Fit, "solve", counted)
    on_windows = learned()
    monkeypatch.setattr(sample_windows, "_WORTHWHILE", np.inf)
    on_all = learned()
    assert rounds[0] < rounds[1]
    assert [each.sources[0]["noise"] for each in (on_windows, on_all)] == pytest.approx([3, 3], rel=0.05)
    assert rms(np.log(on_windows.sigma / on_all.sigma)) < 0.05
