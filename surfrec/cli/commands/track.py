"""`surfrec track`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from surfrec.cli.options import with_options
from surfrec.cli.terminal import say
from surfrec.errors import InputError, warn

if TYPE_CHECKING:
    from surfrec.cli.run import Run


@with_options
def track(
    run: "Run",
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Surveys: rasters, points or result folders.")],
    times: Annotated[
        str | None, Option(metavar="T,T,...", help="Dates or numbers. [default: dates in the names]")
    ] = None,
    dynamics: Annotated[
        str | None,
        Option(
            metavar="SPEC",
            help="random-walk, diffusion:diffusivity=D, wave:speed=C,damping=G or swift-hohenberg:scale=L; "
            "each takes rate and length too. [default: random-walk]",
        ),
    ] = None,
    smooth: Annotated[bool, Option("--smooth", help="Let later surveys improve earlier epochs.")] = False,
    noise_length: Annotated[
        float, Option(metavar="SIZE", min=0, help="Of the noise's correlation, in complete surveys.")
    ] = 0.0,
) -> None:
    """Follow a changing surface, and find which changes are real. With dates, time is in days."""
    import shutil

    from surfrec._progress import steps
    from surfrec.io.maps.dates import date_text
    from surfrec.io.results import epochs as store
    from surfrec.io.results.folder import read_summary
    from surfrec.io.results.result import write_result
    from surfrec.tracker import Tracker

    options, earlier = run.options, run.options.update
    options.refuse("track", "max_nodes", "bit_price", "tile", "scheduler")
    surveys, dated = _dated(run, files, times)
    if earlier:
        options.refuse("track --update", "like", "cell", "prior")
        if smooth or dynamics:
            raise InputError(
                f"--smooth needs all the surveys, and the dynamics of {earlier} carry over. Leave both out."
            )
        tracker, lines = store.read_tracker(earlier), read_summary(earlier)["epochs"]
    else:
        grid = run.grid(lambda: _covering([_survey(run, path, None) for _, path in surveys]))
        unit = _survey(run, surveys[0][1], None).grid.unit
        motion = store.parse_dynamics(dynamics or "random-walk")
        tracker, lines = (
            Tracker(replace(grid, unit=unit or grid.unit), motion, run.prior, noise_length=noise_length),
            [],
        )
    with run.writing() as (draft, summary):
        if earlier:
            shutil.copytree(earlier / "epochs", draft / "epochs")
        for time, path in steps("tracking", surveys):
            epoch, name = tracker.update(_survey(run, path, tracker.grid.unit), time), f"{len(lines) + 1:04}"
            name += f"-{date_text(time)}" if dated else ""
            lines.append(
                store.write_epoch(draft / "epochs" / name, epoch, {"folder": f"epochs/{name}", "survey": path.name})
            )
        if smooth:
            _smooth(run, tracker, surveys, [draft / line["folder"] for line in lines])
        store.write_tracker(draft, tracker)
        summary |= write_result(draft, epoch.surface, store.epoch_maps(epoch)) | {"epochs": lines, "smoothed": smooth}
        summary["path"] = "fourier" if tracker._exact else "pyramid"
    for line in (line for line in lines[-len(surveys) :] if "net" in line):
        volumes = ", ".join(
            f"{name} {line[name]['value']:.5g} ± {1.96 * line[name]['sigma']:.2g}" for name in ("gained", "lost", "net")
        )
        say(f"{line['folder']}: {line['share_changed']:.0%} of the cells changed; volume {volumes} (95%)")


def _dated(run: "Run", files: list[Path], times: str | None) -> tuple[list[tuple[float, Path]], bool]:
    from surfrec.io.maps.dates import parse_times, time_in_name

    moments, dated = parse_times(times) if times else ([time_in_name(path) for path in files], True)
    if len(moments) != len(files):
        raise InputError(f"--times has {len(moments)} times for {len(files)} surveys. Give one for each.")
    if moments != sorted(moments):
        warn("the surveys were not in time order, and were sorted.")
    fresh = run.admit([path / "height.tif" if path.is_dir() else path for path in files])
    return sorted(
        (time, path) for time, path in zip(moments, files, strict=True) if {path, path / "height.tif"} & set(fresh)
    ), dated


def _survey(run: "Run", path: Path, unit: str | None) -> Any:
    """A result counts where it was measured, with its own sigma as the noise."""
    import numpy as np

    from surfrec.cameras import Heights
    from surfrec.io.maps.heights import Reading, read_source
    from surfrec.io.results.maps import Maps

    if not path.is_dir():
        return read_source(path, Reading(noise=(run.options.noise or [None])[-1], unit=unit))[0]  # type: ignore[list-item]
    maps = Maps.read(path)
    return Heights(np.where(maps.rasters["support"] > 0, maps.values, np.nan), maps.grid, maps.sigma, name=path.name)


def _covering(cameras: list[Any]) -> Any:
    grid = min(
        (camera.grid for camera in reversed(cameras)),
        key=lambda each: round(each.spacing[0] / cameras[-1].grid.spacing[0], 1),
    )
    for camera in cameras:
        grid = grid.holding(*grid.from_crs(camera.crs, *camera.outline()))
    return grid


def _smooth(run: "Run", forward: Any, surveys: list[tuple[float, Path]], folders: list[Path]) -> None:
    from surfrec._progress import steps
    from surfrec.io.results.epochs import smooth_epoch
    from surfrec.tracker import Tracker

    def fresh() -> Tracker:
        return Tracker(forward.grid, forward.dynamics, run.prior, noise_length=forward._noise_length)

    backward = fresh()
    for (time, path), folder in steps("smoothing", list(zip(surveys, folders, strict=True))[::-1]):
        camera = _survey(run, path, forward.grid.unit)
        epoch = backward.update(camera, -time)
        if folder != folders[-1]:
            smooth_epoch(folder, epoch, fresh().update(camera, time))
