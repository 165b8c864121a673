import json

import laspy
import numpy as np
import pytest
import pyvista
import rasterio
from numpy.testing import assert_allclose

import surfrec
from support.helpers import read_tif, reconstruct_to, run, thinned, write_tif
from surfrec import Estimate, Grid, measure, reconstruct
from surfrec.cameras import Heights
from surfrec.io.rasters.x3p import X3p
from surfrec.priors import Exponential

GRID, PRIOR = Grid((32, 32), 2), Exponential(2, 20)
X, Y = GRID.centres()


def test_a_volumes_interval_holds_the_truth_in_200_surveys():
    inside, held = np.hypot(X - 30, Y - 30) < 22, []
    for seed in range(200):
        truth = PRIOR.sample(GRID, seed=seed)
        found = measure.volume(
            surfrec.reconstruct(Heights(thinned(truth, 0.08, 999 + seed, 0.3), GRID, 0.3), prior=PRIOR), -1, inside
        )
        held.append(abs(found.mean - 4 * np.sum(truth[inside] + 1)) <= 1.96 * found.sigma)
    assert 0.92 <= np.mean(held) <= 0.98


def test_roughness_of_a_tilted_cosine():
    sa, sq = measure.roughness(surfrec.reconstruct(Heights(X + np.cos(np.pi * Y / 16), GRID, 0.001), prior=PRIOR))
    assert (sa.mean, sq.mean) == pytest.approx((2 / np.pi, 0.5**0.5), rel=0.01)


def test_comparison_of_gaussian_errors_has_its_closed_forms():
    found = measure.compare(2 * np.random.default_rng(0).normal(size=200_000), 2, 0)
    assert found[2:7] == pytest.approx((2, 2, 3.29, 2 / np.pi**0.5, 0.95), rel=0.01)


@pytest.fixture(scope="module")
def ramp(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ramp")
    source = write_tif(folder / "a.tif", X / 10, 2, (500_000, 4_100_000), crs="EPSG:32633")
    return reconstruct_to(folder / "r", "fuse", source, "--prior", "exponential:sigma=2,length=20", "--noise", 0.01)


def test_measure_and_compare_commands(ramp, tmp_path, capsys):
    ring = np.array([[10, 10], [30, 10], [30, 20], [10, 20], [10, 10]]) + [500_000, 4_100_000]  # noqa: RUF005
    (tmp_path / "p.json").write_text(
        json.dumps({"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring.tolist()]}})
    )
    words = [
        "--at",
        "500015,4100015",
        "--at",
        "0,0",
        "--profile",
        "500005,4100005,500045,4100035",
        "--above",
        1,
        "--polygon",
        tmp_path / "p.json",
    ]
    run("measure", ramp, *words, "--roughness", "--plot", tmp_path / "p.png")
    assert "off the surface" in capsys.readouterr().out
    run("measure", ramp, *words, "--json")
    found = json.loads(capsys.readouterr().out)
    assert (
        found["points"][0]["value"],
        found["net_volume"]["value"],
        found["profile"][-1]["distance"],
    ) == pytest.approx((1.5, 200, 50), abs=0.01)
    (tmp_path / "c.csv").write_text("x,y,z\n500015,4100015,1.0\n500025,4100015,2.0\n")
    for reference, bias in ((tmp_path / "c.csv", 0.5), (ramp.parent / "a.tif", 0)):
        run("compare", ramp, reference, "--json", "--plot", tmp_path / "c.png")
        assert json.loads(capsys.readouterr().out)["bias"] == pytest.approx(bias, abs=0.01)


def read_back(path):
    """World points and sigma, by another library. Sigma is None where the format has no place for it."""
    if path.suffix in (".ply", ".obj", ".glb", ".gltf"):
        mesh = pytest.importorskip("trimesh").load(path, force="mesh", process=False)
        assert path.suffix == ".ply" or mesh.visual.uv.shape == (1024, 2)
        points = mesh.vertices[:, [0, 2, 1]] * [1, -1, 1] if "gl" in path.suffix else mesh.vertices
        return points, mesh.metadata["_ply_raw"]["vertex"]["data"]["sigma"] if path.suffix == ".ply" else None
    if path.suffix == ".las":
        cloud = laspy.read(path)
        return cloud.xyz, cloud.sigma
    if path.suffix == ".csv":
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        return table[:, :3], table[:, 3]
    return pyvista.read(path).points, pyvista.read(path)["sigma"]


@pytest.mark.parametrize("suffix", ["ply", "vtp", "obj", "glb", "gltf", "las", "csv"])
def test_points_and_sigma_survive_export(ramp, tmp_path, suffix):
    run("export", ramp, tmp_path / f"a.{suffix}")
    points, sigma = read_back(tmp_path / f"a.{suffix}")
    assert_allclose(
        points, np.column_stack([X.ravel() + 500_000, Y.ravel() + 4_100_000, X.ravel() / 10]), atol=2e-3, rtol=0
    )
    if sigma is not None:
        assert_allclose(sigma, read_tif(ramp / "sigma.tif").ravel(), rtol=1e-4)


def test_rasters_solids_and_samples_survive_export(ramp, tmp_path):
    for name in ("a.tif", "a.x3p", "a.stl"):
        run("export", ramp, tmp_path / name)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], file.descriptions, file.crs.to_epsg()) == (
            "COG",
            ("height", "sigma"),
            32633,
        )
    assert_allclose(X3p(tmp_path / "a.x3p").read(), X / 10, atol=2e-3)
    assert pyvista.read(tmp_path / "a.stl").area == pytest.approx(62**2 * 1.01**0.5, rel=1e-3)
    run("export", ramp, tmp_path / "s.tif", "--samples", 2)
    assert np.std(read_tif(tmp_path / "s_1.tif")[..., 0] - read_tif(tmp_path / "s_2.tif")[..., 0]) == pytest.approx(
        0.0141, rel=0.1
    )
    pytest.importorskip("xarray")
    assert float(surfrec.load(ramp).to_xarray().height.sel(x=500_015, y=4_100_015)) == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("noise", [0.1, None])
def test_the_noise_of_a_floor_is_not_counted_as_volume_for_certain(noise):
    """The truth is one of two cases that the data cannot tell apart, and so lies about one sigma off."""
    x, y = Grid((64, 64)).centres()
    heap = np.clip(8 - 0.45 * np.hypot(x - 32, y - 32), 0, None)
    surface = reconstruct(Heights(np.random.default_rng(0).normal(heap, 0.1), noise=noise))
    above, below = measure.cut_and_fill(surface)
    assert 0.5 < (above.mean - heap.sum()) / above.sigma < 1.5
    assert 0.5 < below.mean / below.sigma < 1.5
    assert above.mean - below.mean == pytest.approx(measure.volume(surface).mean)


def test_a_slope_through_the_base_leaves_nothing_unresolved():
    slope = 0.05 * (Grid((64, 64)).centres()[0] - 32)
    surface = reconstruct(Heights(np.random.default_rng(0).normal(slope, 0.1), noise=0.1))
    above, net = measure.cut_and_fill(surface)[0], measure.volume(surface)
    assert abs(above.mean - slope.clip(0).sum()) < 3 * above.sigma < 3 * net.sigma


def test_the_roughness_of_a_flat_may_be_none():
    surface = reconstruct(Heights(np.random.default_rng(0).normal(0, 0.1, (64, 64)), noise=0.1))
    assert all(0.5 < each.mean / each.sigma < 1.96 for each in measure.roughness(surface))


def test_an_estimate_is_a_quantity_that_unpacks():
    mean, sigma = 1 - 2 * Estimate(3.0, 0.5) / 4 + 1
    assert (mean, sigma) == (0.5, 0.25)
    with pytest.raises(TypeError, match="may be correlated"):
        Estimate(1, 1) + Estimate(2, 1)
