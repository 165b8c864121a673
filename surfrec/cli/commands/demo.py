"""`surfrec demo`: data that need no download, and whose truth is known."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from surfrec.cli.command_wrappers import with_options
from surfrec.cli.terminal import say

if TYPE_CHECKING:
    from surfrec.cli.run import Run


class Demo(StrEnum):
    stereo, lights, terrain, object = "stereo", "lights", "terrain", "object"


@with_options
def demo(run: "Run", name: Annotated[Demo, Argument(metavar="[stereo|lights|terrain|object]")] = Demo.stereo) -> None:
    """Run on built-in data, and print the error against the truth."""
    run.options.refuse("demo", "update", "like", "cell", "noise")
    verdict = {Demo.stereo: _stereo, Demo.lights: _lights, Demo.terrain: _terrain, Demo.object: _object}[name](run)
    say(*verdict.splitlines())
    if (report := run.folder / "report.html").exists():
        say(f"Open {report} in a browser to turn it in 3D.")
    say(f"Next: surfrec view {run.folder}")


def _stereo(run: "Run") -> str:
    import numpy as np
    from skimage.data import stereo_motorcycle

    from surfrec.cameras import Stereo, StereoCalibration
    from surfrec.io.results.result_maps import Maps

    left, right, truth = stereo_motorcycle()
    calibration = StereoCalibration(994.978, 193.001, (311.193, 254.877), 31.086, unit="mm")  # from its docstring
    run.reconstruct(Stereo(left, right, calibration, name="Middlebury's motorcycle"))
    rasters, known = Maps.read(run.folder).rasters, np.isfinite(truth)
    error, sigma = np.abs(rasters["disparity"] - truth)[known], rasters["disparity_sigma"][known]
    return (
        f"Against the true disparity: mean error {error.mean():.2f} px, {np.mean(error > 2):.1%} off by over 2 px.\n"
        f"The 95% intervals hold {np.mean(error <= 1.96 * sigma):.1%} of the truth, "
        f"at a median half-width of {1.96 * np.median(sigma):.2f} px."
    )


def _lights(run: "Run") -> str:
    """A glossy medal with a rosette, under a ring of lights that cast shadows."""
    import numpy as np

    from surfrec.cameras import Photometric, render

    y, x = np.mgrid[-1:1:320j, -1:1:320j]
    radius, angle, rng = np.hypot(x, y), np.arctan2(y, x), np.random.default_rng(0)
    petals = np.exp(-(((radius - 0.45) / 0.2) ** 2)) * np.cos(4 * angle + 3 * radius) ** 2
    truth = 14 * petals + 10 * np.exp(-(((radius - 0.85) / 0.06) ** 2)) + 22 * np.exp(-((radius / 0.16) ** 2))
    albedo = np.array([0.8, 0.55, 0.25]) - 0.3 * petals[..., None] * [1, 0.3, -0.2]
    turn, tilt = np.arange(24) * 2.4, np.radians(np.linspace(20, 60, 24))
    lights = np.column_stack([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)])
    images = [
        render.lit(truth, each, albedo=albedo, gloss=0.5) + 0.01 * rng.normal(size=albedo.shape) for each in lights
    ]
    run.reconstruct(Photometric(images, lights, radius < 0.97, name="a rendered medal"))
    return _against(run, truth - truth[radius < 0.97].mean(), "px")


def _terrain(run: "Run") -> str:
    """The elevation model that matplotlib ships, made eight times as coarse and sharpened by three suns."""
    import numpy as np
    from matplotlib.cbook import get_sample_data

    from surfrec import Grid, priors
    from surfrec.camera import CameraGroup
    from surfrec.cameras import Heights, Shading, render

    sample: Any = get_sample_data("jacksboro_fault_dem.npz")
    truth = sample["elevation"][:344, :400].astype(float)
    grid, rng = Grid(truth.shape, (74.5, 92.5), unit="m"), np.random.default_rng(0)
    albedo, suns = (0.3 * np.exp(priors.Matern(0.15, 600, 1).sample(grid, seed=rng)), [(70, 30), (180, 45), (290, 25)])
    images = [render.sunlit(truth, grid, sun, albedo=albedo) + 0.002 * rng.normal(size=grid.shape) for sun in suns]
    coarse = grid.with_cell((8 * grid.cell[0], 8 * grid.cell[1]))
    start = Heights(truth.reshape(43, 8, 50, 8).mean(axis=(1, 3)), coarse, 1.0, name="a coarse model")
    shading = Shading(images, suns, grid, known_scale=coarse.cell[0], name="three rendered images")
    run.reconstruct(CameraGroup([start, shading], grid))
    return _against(run, truth, "m")


def _object(run: "Run") -> str:
    """A mug, in noisy depth frames from all round."""
    import numpy as np

    from surfrec import Solid
    from surfrec.cameras import Depth, render

    rng, lenses = (
        np.random.default_rng(0),
        render.around(np.array([[420, 0, 119.5], [0, 420, 119.5], [0, 0, 1]]), 24, 0.32),
    )
    depths, colours = [], []
    for lens in lenses:
        depth = render.depth(_mug, lens, (240, 240))
        row, column = np.indices(depth.shape)
        x, y, z = np.moveaxis(lens.unproject(column, row, np.nan_to_num(depth)), -1, 0)
        is_striped = (np.abs(z - 0.012 * np.sin(5 * np.arctan2(y, x))) < 0.008) & (
            np.abs(np.hypot(x, y) - 0.04) < 0.002
        )
        depths.append(depth + 0.0005 * rng.normal(size=depth.shape) + 0.0001 * rng.normal())
        colours.append(np.where(is_striped[..., None], [0.95, 0.75, 0.2], [0.2, 0.42, 0.7]))
    camera = Depth(depths, lenses, bias=0, colours=colours, upright=True, name="a rendered mug")
    mug = Solid(memory=run.options.memory).update(camera).closed()
    run.keep_solid(mug)
    run.reconstruct(camera)
    error, volume = 1000 * np.abs(_mug(mug.vertices)), mug.volume()
    return (
        f"Against the truth: mean error {error.mean():.3f} mm. The 95% intervals hold "
        f"{np.mean(error <= 1960 * mug.sigma):.1%} of it, at a median sigma of {1000 * np.median(mug.sigma):.3f} mm.\n"
        f"Its volume is {1e6 * volume.mean:.1f} ± {1e6 * volume.sigma:.1f} cm³."
    )


def _mug(points: Any) -> Any:
    """Return the signed distance in metres from a wall of 5 mm, a floor and a handle."""
    import numpy as np

    x, y, z = points.T
    radius = np.hypot(x, y)
    wall = np.hypot(radius - 0.0375, np.maximum(np.abs(z) - 0.045, 0)) - 0.0025
    floor = np.hypot(np.maximum(radius - 0.0375, 0), z + 0.045) - 0.0025
    handle = np.hypot(np.hypot(x - 0.04, z) - 0.026, y) - 0.005
    return np.minimum(np.minimum(wall, floor), np.maximum(handle, 0.0375 - radius))


def _against(run: "Run", truth: Any, unit: str) -> str:
    import numpy as np

    from surfrec.io.results.result_maps import Maps

    maps = Maps.read(run.folder)
    error, sigma = (each[np.isfinite(maps.values)] for each in (maps.values - truth, maps.sigma))
    return (
        f"Against the truth: RMSE {np.sqrt(np.mean(error**2)):.2f} {unit}. The 95% intervals hold "
        f"{np.mean(np.abs(error) <= 1.96 * sigma):.1%} of it, at a median sigma of {np.median(sigma):.2f} {unit}."
    )
