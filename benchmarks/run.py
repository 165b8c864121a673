"""Time what the table of pace.py leaves out. It needs `pip install ".[peers]"`.

python benchmarks/run.py            # every benchmark that makes its own data
python benchmarks/run.py --help     # the names, and those that take a data folder
"""

import argparse
import inspect
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from flights import write_flight
from pace import PRIOR, SPEC, survey
from repeated import write_scene, write_stack
from scipy import fft, sparse
from timing import MOTORCYCLE, best, command, opencv_seconds

import surfrec
from surfrec import Grid, cameras, priors
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.sparse_system import System
from surfrec.engine.solver import Analysis, Factor
from surfrec.io.rasters.gdal import write_raster, writing
from surfrec.io.rasters.raster import Raster


def solver() -> dict[str, float]:
    from cvxopt import cholmod, spmatrix

    known = Knowledge.blank(Grid((1024, 1024)), PRIOR)
    known.data.row_sums[: known.grid.size] = 1
    system = System(known.model.pyramid, known.data, [], known.grid.inside)
    rows = sparse.vstack(
        [
            (sparse.eye_array(len(system.basis), format="csr") - system.pyramid.parents)[system.nodes],
            system.pyramid.parents[system.folded],
        ],
        "csr",
    )[:, system.nodes]
    weights, places = (
        np.append(1 / known.model.variance[system.nodes], np.ones(len(system.folded))),
        system.pyramid.positions(system.nodes),
    )

    def ours() -> object:
        return Factor(Analysis(rows, places), weights).row_variances()

    lower, square = (sparse.tril(rows.T @ sparse.diags_array(weights) @ rows, format="coo"), np.ones((2500, 2500)))
    matrix = spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
    found = {"seconds": best(ours), "CHOLMOD": best(lambda: cholmod.numeric(matrix, cholmod.symbolic(matrix)))}
    rate, gemm = (3 * Analysis(rows, places).flops / found["seconds"], 2 * 2500**3 / best(lambda: square @ square))
    return found | {"share of dgemm": rate / gemm}


def align() -> dict[str, float]:
    """Two complete rasters, one of them shifted and smoothly wrong, with and without --align."""
    from scipy import ndimage

    grid, rng = Grid((1024, 1024)), np.random.default_rng(0)
    truth = priors.Matern(20, 150, 1.1).sample(grid, seed=rng)
    poor = ndimage.shift(truth, (1.3, -2.2), mode="nearest") + 2 + priors.Matern(0.5, 20, 1.5).sample(grid, seed=rng)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / name for name in ("good.tif", "poor.tif")]
        for path, values in zip(paths, (truth, poor), strict=True):
            write_raster(path, rng.normal(values, 0.1).astype("f4"), grid)
        return command("fuse", *paths, "--align") | {"plain": command("fuse", *paths)["seconds"]}


def paced(make: Callable[[], surfrec.Camera], units: float) -> float:
    """Return the time from files to sigma over that of SGBM + WLS, for each megapixel of result and unit of work."""
    sizes = []
    seconds = best(lambda: sizes.append(surfrec.reconstruct(make()).sigma.size), 2)
    return seconds / (sizes[0] / 1e6 * units) / (opencv_seconds() / MOTORCYCLE)


def satellite() -> dict[str, float]:
    """A million cells of two pixels and of one, for each pair; and then ten million."""
    with tempfile.TemporaryDirectory() as folder:
        paths = write_scene(Path(folder), (4, 4), leans=(0.25, -0.25, 0))
        figures = {
            "pace of a pair": paced(lambda: surfrec.io.read_satellite(paths[:2]), 1),
            "of a triplet": paced(lambda: surfrec.io.read_satellite(paths), 3),
        }
        paths = write_scene(Path(folder), (2, 2), leans=(0.25, -0.25))
        figures["of a pair in cells of a pixel"] = paced(lambda: surfrec.io.read_satellite(paths, cell=1), 1)
        return figures | command("satellite", *write_scene(Path(folder), (10, 16), leans=(0.25, -0.25)))


def focus() -> dict[str, float]:
    """A megapixel in 10, 30 and 300 frames, for each ten; and then ten megapixels in 30."""
    figures = {}
    for count in (10, 30, 300):
        with tempfile.TemporaryDirectory() as folder:
            write_stack(Path(folder), (4, 4), count)
            figures[f"pace of {count}"] = paced(lambda: surfrec.io.read_focus(folder), count / 10)
            figures[f"GB for {count}"] = command("focus", folder)["GB"]
    with tempfile.TemporaryDirectory() as folder:
        write_stack(Path(folder), (10, 16), 30)
        return figures | command("focus", folder)


def scan() -> dict[str, float]:
    lines = np.random.default_rng(0).normal(size=(16_000, 1024))

    def ours() -> None:
        scanner = surfrec.Scanner(1024, prior=PRIOR, noise=2)
        for block in np.split(lines, 16):
            scanner.push(block)
        scanner.finish()

    gain = np.ones((16_000, 513))
    wiener = best(lambda: fft.irfft2(gain * fft.rfft2(lines, workers=-1), workers=-1))
    return {"million cells a second": lines.size / best(ours) / 1e6, "FFT Wiener": lines.size / wiener / 1e6}


def huge(folder: Path) -> dict[str, float]:
    """100 million cells. The folder needs 5 GB."""
    part, grid = survey(1000).astype("f4"), Grid((10_000, 10_000))
    with writing(folder / "huge.tif", grid, "float32") as file:
        for band in range(10):
            file.write(
                np.hstack([part, part[:, ::-1]] * 5)[:: -1 if band % 2 else 1],
                1,
                window=((1000 * band, 1000 * band + 1000), (0, 10_000)),
            )
    return command("fuse", folder / "huge.tif", *SPEC)


def heaton(folder: Path) -> dict[str, float]:
    """The folder holds train.tif and truth.tif of Heaton et al. (2019)."""
    import gpboost

    train, truth = (Raster(folder / name).read() for name in ("train.tif", "truth.tif"))
    test, seen, start = np.isnan(train) & np.isfinite(truth), np.isfinite(train), time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=np.argwhere(seen) * 1.0, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=train[seen], X=np.ones((seen.sum(), 1)))
    theirs = model.predict(gp_coords_pred=np.argwhere(test) * 1.0, X_pred=np.ones((test.sum(), 1)), predict_var=True)[
        "mu"
    ]
    found = {"GPBoost": time.perf_counter() - start, "its RMSE": np.sqrt(np.mean((theirs - truth[test]) ** 2))}
    camera = cameras.Heights(train, noise=0)
    ours = np.sqrt(np.mean((surfrec.reconstruct(camera).mean - truth)[test] ** 2))
    return {"seconds": best(lambda: surfrec.reconstruct(camera).sigma), "RMSE": ours} | found


def photometric(folder: Path) -> dict[str, float]:
    """An object of DiLiGenT."""
    return command("photometric", folder)


def dome(folder: Path, shape: tuple[int, int] = (4000, 6000)) -> dict[str, float]:
    """48 photographs of 24 megapixels, which are written to the folder, and the result beside them."""
    relief = write_dome(folder / "photographs", shape)
    figures = command("photometric", folder / "photographs", result=folder / "result")
    heights, sigma = (Raster(folder / "result" / f"{name}.tif").read() for name in ("height", "sigma"))
    found = {"RMSE": np.std(heights - relief), "relief": relief.std(), "median sigma": np.median(sigma)}
    return figures | found | {"RMSE of steps": np.std(np.diff(heights - relief))}


def write_dome(folder: Path, shape: tuple[int, int]) -> np.ndarray:
    """Return the heights of a matte relief, of which JPEGs and a light file are written."""
    from PIL import Image

    folder.mkdir(parents=True, exist_ok=True)
    relief = priors.Matern(25, 100, 1.2).sample(Grid(shape), seed=0)
    normals = cameras.render.normals(relief).astype(np.float32)
    paint = 0.4 + 0.1 * np.tanh(priors.Exponential(1, 50).sample(Grid(shape), seed=1)).astype(np.float32)
    up, around, lines = np.linspace(0.95, 0.45, 48), 2.4 * np.arange(48), []
    for index, light in enumerate(np.array([np.cos(around), np.sin(around), up / np.sqrt(1 - up**2)], np.float32).T):
        linear = paint * (normals @ (light / np.linalg.norm(light))).clip(0)
        encoded = np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
        Image.fromarray(np.rint(255 * encoded).astype(np.uint8)).convert("RGB").save(
            folder / f"{index}.jpg", quality=95
        )
        lines.append(f"{index}.jpg {light[0]} {light[1]} {light[2]}\n")
    (folder / "lights.lp").write_text("".join(lines))
    return relief


def normals(folder: Path) -> dict[str, float]:
    """The folder holds normal_map.png, mask.png and K.txt."""
    return command(
        "normals", folder / "normal_map.png", "--mask", folder / "mask.png", "--intrinsics", folder / "K.txt"
    )


def multiview(folder: Path) -> dict[str, float]:
    """The folder holds images/ and sparse/."""
    return command("multiview", folder)


def flight() -> dict[str, float]:
    """Photographs with nothing but their tags: 12, and then 120."""
    figures = {}
    for strips, length in ((3, 4), (10, 12)):
        with tempfile.TemporaryDirectory() as folder:
            write_flight(photographs := Path(folder) / "photographs", strips, length)
            figures |= {
                f"{key} for {strips * length}": value for key, value in command("multiview", photographs).items()
            }
    return figures


def track(folder: Path) -> dict[str, float]:
    """The folder holds dated GeoTIFFs."""
    return command("track", *sorted(folder.glob("*.tif")))


def depth(folder: Path) -> dict[str, float]:
    """Coverage between surfaces made from the first and the second half of some depth frames."""
    halves = [
        surfrec.io.read_depth(folder, select=lambda paths: paths[: len(paths) // 2]),
        surfrec.io.read_depth(folder, select=lambda paths: paths[len(paths) // 2 :]),
    ]
    first, second = (surfrec.reconstruct(half, grid=halves[0].grid) for half in halves)
    found = surfrec.measure.compare(
        np.where(first.support * second.support > 0, first.mean, np.nan), first.sigma, second.mean, second.sigma
    )
    return {"95% coverage": found.coverage, "NMAD": found.nmad}


if __name__ == "__main__":
    every = {
        each.__name__: each
        for each in (
            solver,
            align,
            scan,
            huge,
            heaton,
            photometric,
            dome,
            normals,
            satellite,
            focus,
            multiview,
            flight,
            track,
            depth,
        )
    }
    plain = [name for name, each in every.items() if not inspect.signature(each).parameters]
    notes = "\n".join(f"{name}=FOLDER  {each.__doc__}" for name, each in every.items() if name not in plain)
    parser = argparse.ArgumentParser(epilog=notes, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=plain, help=", ".join(plain))
    for name, _, folder in (each.partition("=") for each in parser.parse_args().names):
        figures = every[name](*[Path(folder)] * bool(folder))
        print(f"{name}: " + ", ".join(f"{key} {value:.3g}" for key, value in figures.items()), flush=True)
