"""Measure the first table of docs/performance.md: surfrec beside its peers, and again at ten times the size.

    python benchmarks/pace.py                  # all rows: half an hour, 14 GB of memory and 40 GB of disk
    python benchmarks/pace.py --small stereo   # one row, without its larger size

It needs Linux and `pip install ".[peers]"`. All data are generated, or come with scikit-image and Matplotlib.
"""

import argparse
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from os import environ
from pathlib import Path
from typing import NamedTuple

import numpy as np
from flights import FOCAL, SHAPE, fly, land
from PIL import Image
from scipy import sparse
from scipy.spatial.transform import Rotation
from skimage.data import stereo_motorcycle
from timing import MOTORCYCLE, best, command, opencv_seconds

import surfrec
from surfrec import Grid, cameras, priors
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.sparse_system import Solution
from surfrec.io.rasters.gdal import write_raster

PRIOR, SPEC = priors.Exponential(5, 30), ("--prior", "exponential:sigma=5,length=30", "--noise", "1")

Figures = dict[str, float]


class Row(NamedTuple):
    """`ours` and each of the `peers` take a folder. `ours` takes a size too, of 1 or 10, and comes first."""

    title: str
    ours: Callable[[Path, int], Figures]
    peers: dict[str, Callable[[Path], float]]


def in_new_process(work: Callable[[int], float], _: Path, size: int) -> Figures:
    """Return the seconds that some work reports, and the peak memory of a process that does nothing else."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, size).result()


def _with_peak(work: Callable[[int], float], size: int) -> Figures:
    seconds = work(size)
    return {
        "seconds": seconds,
        "GB": int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20,
    }


def side_of(cells: int, size: int) -> int:
    return round(cells * size**0.5)


def sgbm(megapixels: float, _: Path) -> float:
    return opencv_seconds() * megapixels / MOTORCYCLE


def repeated(image: np.ndarray, times: int, size: int) -> np.ndarray:
    """Repeat an image so many times a side. Copies side by side are staggered, or they would match each other."""
    down, across = (times, times) if size == 1 else (5 * times, 2 * times)
    band = np.hstack([np.roll(image, copy * len(image) // across, axis=0) for copy in range(across)])
    return np.tile(band, (down, 1, 1))


def stereo(size: int) -> float:
    left, right = (repeated(image, 1, size) for image in stereo_motorcycle()[:2])
    return best(lambda: surfrec.reconstruct(cameras.Stereo(left, right)).sigma, 6 if size == 1 else 2)


def large_pair(folder: Path, size: int, *, enlarged: int) -> Figures:
    """Each pixel of the motorcycle becomes so many a side, and it is repeated until it has 24 megapixels."""
    paths = [folder / "left.tif", folder / "right.tif"]
    for path, image in zip(paths, stereo_motorcycle(), strict=False):
        larger = np.array(Image.fromarray(image).resize(np.multiply(image.shape[1::-1], enlarged), Image.LANCZOS))
        larger = repeated(larger, 8 // enlarged, size)
        write_raster(path, larger, Grid(larger.shape[:2]))
    return command("stereo", *paths, "--memory", 3 if size == 1 else 12)  # in less, tiles would be mostly overlap


def multiview(folder: Path, size: int) -> Figures:
    """Photographs of a town, with their poses."""
    rng, lines = np.random.default_rng(0), ["filename,x,y,z,omega,phi,kappa"]
    flight = (3, 4) if size == 1 else (10, 12)  # strips, and photographs in each
    for number, (camera, image) in enumerate(fly(land("town", *flight, rng), *flight, rng)):
        angles = Rotation.from_matrix(camera.pose[:3, :3] @ np.diag([1, -1, -1])).as_euler("XYZ", degrees=True)
        Image.fromarray(image).save(folder / f"{number}.png")
        lines.append(",".join(map(str, [number, *camera.centre, *angles])))
    (folder / "poses.csv").write_text("\n".join(lines))
    lens = {"fx": FOCAL, "fy": FOCAL, "cx": (SHAPE[1] - 1) / 2, "cy": (SHAPE[0] - 1) / 2}
    (folder / "K.txt").write_text("{fx} 0 {cx}\n0 {fy} {cy}\n0 0 1\n".format(**lens))
    return command(
        "multiview", folder, "--cameras", folder / "poses.csv", "--intrinsics", folder / "K.txt", runs=1 + (size == 1)
    )


def points(folder: Path, size: int) -> Figures:
    rng, grid = np.random.default_rng(0), Grid((side_of(1024, size),) * 2)
    row, column = rng.uniform(-0.5, grid.shape[0] - 0.5, (2, size * 10**6))
    heights = rng.normal(PRIOR.sample(grid, seed=rng)[np.rint(row).astype(int), np.rint(column).astype(int)], 0.5)
    np.savetxt(folder / "points.csv", np.column_stack([*grid.coordinates(row, column), heights]), "%.3f", ",")
    return command("fuse", folder / "points.csv", "--cell", 1)


def griddata(folder: Path) -> float:
    from scipy.interpolate import griddata

    table = np.loadtxt(folder / "points.csv", delimiter=",")
    return best(lambda: griddata(table[:, :2], table[:, 2], Grid((1024, 1024)).centres()), 1)


def track(folder: Path, size: int) -> Figures:
    """A smooth shore that wanders, of which each survey misses another part."""
    rng, grid = np.random.default_rng(0), Grid((side_of(400, size), side_of(350, size)))
    ground = priors.Matern(3, 60, 1.2).sample(grid, seed=rng)
    for month in range(1, 10):
        ground += priors.Matern(0.2, 20, 1).sample(grid, seed=rng)
        is_seen = np.arange(grid.shape[1]) < grid.shape[1] * rng.uniform(0.55, 0.75)
        write_raster(folder / f"2024-0{month}-15.tif", np.where(is_seen, rng.normal(ground, 0.03), np.nan), grid)
    return command("track", *sorted(folder.glob("*.tif")))


def each_alone(folder: Path) -> float:
    return sum(command("fuse", path)["seconds"] for path in folder.glob("*.tif"))


def survey(side: int) -> np.ndarray:
    """Return a draw from the prior with unit noise, and square voids in a ninth of it."""
    down, across = np.indices((side, side)) % 90 < 30
    return np.where(down & across, np.nan, np.random.default_rng(1).normal(PRIOR.sample(Grid((side, side)), seed=0)))


def raster(folder: Path, size: int, *, is_first_run: bool = False) -> Figures:
    values = survey(side_of(1024, size))
    write_raster(folder / "survey.tif", values.astype("f4"), Grid(values.shape))
    if is_first_run:
        return command("fuse", folder / "survey.tif", *SPEC, settings={"NUMBA_CACHE_DIR": str(folder / "empty")})
    return command("fuse", folder / "survey.tif", *SPEC, runs=3 if size == 1 else 1)


def membrane(_: Path) -> float:
    from scipy.sparse.linalg import spsolve

    is_seen, step = np.isfinite(survey(1024)).ravel(), sparse.diags([-1.0, 1.0], [0, 1], shape=(1023, 1024))
    matrix = (sparse.kronsum(step.T @ step, step.T @ step) + sparse.diags(1.0 * is_seen)).tocsc()
    return best(lambda: spsolve(matrix, np.ones(is_seen.size)), 1)


def thinned_terrain(size: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the Jacksboro fault, mirrored to the size, and which of its cells are hidden."""
    from matplotlib.cbook import get_sample_data

    heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    heights = np.pad(heights, [(0, side_of(side, size) - side) for side in heights.shape], "reflect")
    return heights, np.random.default_rng(0).random(heights.shape) >= 0.05


def terrain(size: int) -> float:
    heights, hidden = thinned_terrain(size)
    found = []

    def fill() -> object:
        found.append(surfrec.reconstruct(cameras.Heights(np.where(hidden, np.nan, heights), noise=0)))
        return found[-1].sigma

    seconds = best(fill, 2 if size == 1 else 1)
    _tell_error(f"surfrec at {size} times the size", (found[-1].mean - heights)[hidden])
    return seconds


def biharmonic(_: Path) -> float:
    from skimage.restoration import inpaint_biharmonic

    (heights, hidden), start = thinned_terrain(), time.perf_counter()
    _tell_error("biharmonic inpainting", (inpaint_biharmonic(heights * ~hidden, hidden) - heights)[hidden])
    return time.perf_counter() - start


def gpboost(_: Path) -> float:
    """Fit a Matérn covariance by Vecchia's approximation, and predict every hidden cell with its variance."""
    import gpboost

    (heights, hidden), start = thinned_terrain(), time.perf_counter()
    seen, asked = 1.0 * np.argwhere(~hidden), 1.0 * np.argwhere(hidden)
    model = gpboost.GPModel(gp_coords=seen, cov_function="matern", gp_approx="vecchia", num_neighbors=20)
    model.fit(y=heights[~hidden], X=np.ones((len(seen), 1)))
    mean = model.predict(gp_coords_pred=asked, X_pred=np.ones((len(asked), 1)), predict_var=True)["mu"]
    _tell_error("GPBoost", mean - heights[hidden])
    return time.perf_counter() - start


def _tell_error(name: str, error: np.ndarray) -> None:
    print(f"<!-- RMSE of {name}: {np.sqrt(np.mean(error**2)):.2f} m -->", flush=True)


def solver(size: int, threads: int | None = None) -> float:
    if threads:
        environ["SURFREC_THREADS"] = str(threads)
    known = Knowledge.blank(Grid((side_of(1024, size),) * 2), PRIOR)
    known.data.row_sums[: known.grid.size] = 1
    return best(lambda: Solution.of(known.model, known.data).covariance.variance, 4 if size == 1 else 1)


ROWS = {
    "stereo": Row(
        "A stereo pair, in process", partial(in_new_process, stereo), {"SGBM + WLS": partial(sgbm, MOTORCYCLE)}
    ),
    "multiview": Row("Twelve posed photographs", multiview, {"SGBM + WLS": partial(sgbm, 12 * np.prod(SHAPE) / 1e6)}),
    "soft": Row(
        "A 24-megapixel pair, soft", partial(large_pair, enlarged=8), {"SGBM + WLS": partial(sgbm, 64 * MOTORCYCLE)}
    ),
    "sharp": Row("The same, sharp", partial(large_pair, enlarged=1), {"SGBM + WLS": partial(sgbm, 64 * MOTORCYCLE)}),
    "points": Row("A million points", points, {"SciPy's `griddata`": griddata}),
    "track": Row("Nine surveys tracked", track, {"Fusing each alone": each_alone}),
    "raster": Row("1024² cells", raster, {"SciPy's membrane": membrane}),
    "terrain": Row(
        "Terrain from 5% of its cells, with learning, in process",
        partial(in_new_process, terrain),
        {"Biharmonic inpainting": biharmonic, "GPBoost": gpboost},
    ),
    "cores": Row(
        "Order, factor and all variances of 1024² cells, in process",
        partial(in_new_process, solver),
        {"One core": lambda folder: in_new_process(partial(solver, threads=1), folder, 1)["seconds"]},
    ),
    "first": Row(
        "1024² cells, the first run after installing",
        partial(raster, is_first_run=True),
        {"A warm run": lambda folder: raster(folder, 1)["seconds"]},
    ),
}
_ONLY_SMALL = {"sharp"}  # ten times that would take a quarter of an hour by itself


def measured(row: Row, *, with_larger: bool) -> str:
    def in_words(figures: Figures) -> str:
        return f"{figures['seconds']:.3g} s, {figures['GB']:.2f} GB"

    with tempfile.TemporaryDirectory() as folder:
        ours = row.ours(Path(folder), 1)
        peers = {name: peer(Path(folder)) for name, peer in row.peers.items()}
    with tempfile.TemporaryDirectory() as folder:
        larger = in_words(row.ours(Path(folder), 10)) if with_larger else ""
    theirs = "; ".join(f"{name}: {seconds:.3g} s" for name, seconds in peers.items())
    ratios = "; ".join(f"{ours['seconds'] / seconds:.2g}" for seconds in peers.values())
    return f"| {row.title} | {in_words(ours)} | {theirs} | {ratios} | {larger} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", help=", ".join(ROWS))
    parser.add_argument("--small", action="store_true", help="leave out the larger size")
    asked = parser.parse_args()
    print("| Work | surfrec | Peer | Ratio | Ten times the size |\n| --- | --- | --- | --- | --- |", flush=True)
    for name in asked.rows or ROWS:
        print(measured(ROWS[name], with_larger=not (asked.small or name in _ONLY_SMALL)), flush=True)
