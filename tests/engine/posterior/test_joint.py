"""Stated errors: the joint solve is exact for its model."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import surfrec
from support.helpers import (
    Given,
    assert_honest,
    dense_covariance,
    read_tif,
    rms,
    thinned,
)
from surfrec import Evidence, Grid, SharedError, SourceError, Surface
from surfrec.cameras import Heights
from surfrec.engine.basis.node_rows import attach
from surfrec.engine.posterior.error_terms import stationary_field_model
from surfrec.evidence import places_of
from surfrec.priors import Exponential, Matern
from surfrec.surface import belief_of

SMALL, PRIOR = Grid((12, 15), 2), Exponential(3, 12)


def node_covariance(model):
    """Of a field's nodes. Its root holds the octaves above the grid."""
    return dense_covariance(model) + model.power[model.pyramid.depth :].sum() / 4


def mixed_sources():
    rng, (x, y) = np.random.default_rng(0), SMALL.centres()
    truth, bowl = PRIOR.sample(SMALL, seed=0) + 500, ((x - 15) ** 2 + (y - 12) ** 2) / 200
    some_x, some_y = rng.uniform(1, 23, (2, 40))
    field = {"sigma": 0.5, "length": 8}
    return [
        Evidence.on_cells(SMALL, thinned(truth + 2, 0.8, 1, 0.1), 0.1, error=SourceError(**field, offset=3, tilt=0.1)),
        Evidence.at(SMALL, some_x, some_y, rng.normal(500, 1, 40), 0.3, error=SourceError(sigma=1, length=20)),
        Evidence.on_cells(SMALL, thinned(truth + bowl, 0.3, 2, 0.2), 0.2, modes={"bowl": bowl}),
        Evidence.on_cells(SMALL, thinned(truth, 0.05, 3, 0.02), 0.02),
    ]


def explicit(surface, sources):
    """The mean and covariance of the cells, and the modes, with every error an unknown of a dense filter."""
    knowledge, (x, y) = belief_of(surface).knowledge, SMALL.centres()
    model, cells = knowledge.model, SMALL.size
    attached = [attach(places_of(each), model) for each in sources]
    rows = [each.rows.toarray() for each in attached]
    noises, modes = [], []
    for index, (source, own) in enumerate(zip(sources, attached, strict=True)):
        noises.append(np.diag(source.noise**2 + own.omitted(model) + 1e-8 * model.power[1]))
        group = next((each for each in knowledge.groups if each.stated == (source.error or SourceError())), None)
        if source.error and source.error.sigma:
            noises[-1] += (
                rows[index] @ node_covariance(stationary_field_model(group.prior, model, SMALL)) @ rows[index].T
            )
        shapes = list(source.modes.values())
        if source.error and source.error.offset:
            shapes += [3 + 0 * x, 0.1 * (x - group.pivot[0]), 0.1 * (y - group.pivot[1])]
        modes.append(source.rows @ np.reshape(shapes, (-1, cells)).T)
    rows, modes, prior = np.vstack(rows), linalg.block_diag(*modes), dense_covariance(model)
    inverse = np.linalg.inv(rows @ prior @ rows.T + linalg.block_diag(*noises) + modes @ modes.T)
    # The surface's level is unknown, and is estimated by generalized least squares.
    values, cross, level_weights = (
        np.concatenate([each.values for each in sources]),
        prior[:cells] @ rows.T,
        inverse.sum(0),
    )
    level = level_weights @ values / level_weights.sum()
    of_level = 1 - cross @ level_weights
    covariance = prior[:cells, :cells] - cross @ inverse @ cross.T + np.outer(of_level, of_level) / level_weights.sum()
    beyond_level = inverse - np.outer(level_weights, level_weights) / level_weights.sum()
    found = modes.T @ inverse @ (values - level), np.sqrt(1 - np.diag(modes.T @ beyond_level @ modes))
    return level + cross @ inverse @ (values - level), covariance, found


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_joint_solve_is_the_dense_filter_with_the_errors_as_unknowns(count):
    sources = mixed_sources()[:count]
    surface = surfrec.reconstruct(Given(*sources), grid=SMALL, prior=PRIOR)
    mean, covariance, (modes, mode_sigmas) = explicit(surface, sources)
    joint, rng = belief_of(surface).joint, np.random.default_rng(0)
    assert_allclose(joint.mean.ravel(), mean, atol=1e-7, rtol=0)
    assert_allclose(joint.variance.ravel(), np.diag(covariance), rtol=1e-6)
    weights = np.random.default_rng(1).random(SMALL.size)
    of_sum = weights @ covariance @ weights
    assert_allclose(joint.variance_of_sum(weights.reshape(SMALL.shape)), of_sum, rtol=1e-6)
    draws = np.array([joint.draw_error(rng).ravel() for _ in range(2000)])
    assert_honest(draws @ weights, of_sum**0.5, independent=2000)
    assert_honest(draws[:, 77], covariance[77, 77] ** 0.5, independent=2000)
    offset = surface.errors[0]["modes"]["offset"]
    assert_allclose([offset["value"], offset["sigma"]], [3 * modes[0], 3 * mode_sigmas[0]], atol=1e-6)


def test_shape_sigma_is_what_a_plane_through_the_errors_of_the_measured_cells_leaves(tmp_path):
    sources = mixed_sources()[:1]
    surface = surfrec.reconstruct(Given(*sources), grid=SMALL, prior=PRIOR)
    plane = np.column_stack([np.ones(SMALL.size), *np.indices(SMALL.shape).reshape(2, -1)])
    leaves = np.eye(SMALL.size) - plane @ np.linalg.pinv(plane * (surface.support.reshape(-1, 1) > 0))
    surface.save(tmp_path)
    expected = np.diag(leaves @ explicit(surface, sources)[1] @ leaves.T) ** 0.5
    assert_allclose(read_tif(tmp_path / "shape_sigma.tif").ravel(), expected, rtol=1e-3)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (2, 0, 3, 1)])
def test_stated_errors_give_one_answer_in_any_order_and_through_files(order, tmp_path):
    sources, surface = mixed_sources(), Surface(SMALL, PRIOR)
    together = surface.update(Given(*sources))
    for index in order:
        surface.update(Given(sources[index])).save(tmp_path)
        surface = surfrec.load(tmp_path)
    assert_allclose([surface.mean, surface.sigma], [together.mean, together.sigma], atol=1e-6, rtol=0)


def test_an_error_in_feet_is_converted():
    error, feet = SourceError(sigma=0.5, length=8, offset=3), 1 / 0.3048
    in_feet = replace(error, sigma=0.5 * feet, offset=3 * feet)
    grid, values = replace(SMALL, unit="m"), PRIOR.sample(SMALL, seed=0)
    same = surfrec.reconstruct(Heights(values, grid, 0.1, error=error), prior=PRIOR)
    other = Heights(values * feet, replace(grid, unit="ft"), 0.1 * feet, error=in_feet)
    assert_allclose(surfrec.reconstruct(other, grid=grid, prior=PRIOR).sigma, same.sigma)


def image_and_heights():
    truth, sigma = PRIOR.sample(SMALL, seed=0), np.full(SMALL.shape, 0.7)
    image = Evidence.on_cells(SMALL, thinned(truth + 0.7, 1, 1, 0.1), 0.1, shared=SharedError(sigma, length=5))
    return image, Evidence.on_cells(SMALL, thinned(truth, 0.1, 2, 0.01), 0.01)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_an_images_shared_error_is_a_field_that_heights_correct(order, tmp_path):
    sources, surface = image_and_heights(), Surface(SMALL, PRIOR)
    for index in order:
        surface.update(Given(sources[index])).save(tmp_path)
        surface = surfrec.load(tmp_path)
    # The prior holds for the surface as the image shows it, so the heights read that less the field.
    x, y = (each.ravel() - each.ravel()[:, None] for each in SMALL.centres())
    covariance = linalg.block_diag(PRIOR.covariance(x, y), Exponential(0.7, 10).covariance(x, y))
    covariance[: SMALL.size, : SMALL.size] += 1e6  # its level is unknown
    image, heights = (each.rows.toarray() for each in sources)
    rows, surface_of_both = np.block([[image, 0 * image], [heights, -heights]]), np.kron([1, -1], np.eye(SMALL.size))
    noise = np.diag(np.concatenate([each.noise**2 for each in sources]))
    gain = np.linalg.solve(rows @ covariance @ rows.T + noise, rows @ covariance).T
    mean = surface_of_both @ gain @ np.concatenate([each.values for each in sources])
    sigma = np.diag(surface_of_both @ (covariance - gain @ rows @ covariance) @ surface_of_both.T) ** 0.5
    assert rms((surface.mean.ravel() - mean) / sigma) < 0.3  # the pyramid's cost, which docs/accuracy.md states
    assert np.median(surface.sigma.ravel() / sigma) == pytest.approx(1, abs=0.12)
    assert (surface.sigma < surfrec.reconstruct(Given(sources[1]), grid=SMALL, prior=PRIOR).sigma).all()


def test_a_surface_of_images_and_heights_still_takes_tiles_offsets_and_other_grids(tmp_path):
    surface, truth = (
        surfrec.reconstruct(Given(*image_and_heights()), grid=SMALL, prior=PRIOR),
        PRIOR.sample(SMALL, seed=0),
    )
    surface.save(tmp_path)
    surfrec.reconstruct_in_tiles(tmp_path, Heights(truth, SMALL, 0.001), update=tmp_path, tile=8)
    assert_allclose(surfrec.load(tmp_path).mean, truth, atol=0.01)
    assert surface.update(Heights(truth + 5, SMALL, 0.1, offset=True)).sources[-1]["offset"] == pytest.approx(
        5, abs=0.7
    )
    assert rms(surface.regrid(SMALL.window(2, 2, 8, 8)).mean - truth[2:10, 2:10]) < 0.7


def test_sigma_does_not_grow_when_an_erring_source_joins_a_complete_raster():
    grid, smooth = Grid((64, 64)), Matern(3, 20, 2.5)
    truth = smooth.sample(grid, seed=0)
    before = surfrec.reconstruct(Heights(thinned(truth, 1, 1, 0.05), noise=0.05), prior=smooth)
    after = before.update(Heights(thinned(truth + 1, 0.5, 2, 1), noise=1, error=SourceError(sigma=1, length=9)))
    assert (after.sigma <= before.sigma * (1 + 1e-9)).all()
    assert_honest(after.mean - truth, after.sigma, independent=(64 / 8) ** 2)
