"""`surfrec track`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from surfrec.cli.command_wrappers import with_options
from surfrec.cli.options import (
    WITHOUT_STABLE,
    Align,
    Band,
    Columns,
    Crs,
    Errors,
    Options,
    Positive,
    Reference,
    Stable,
    names,
)
from surfrec.cli.terminal import say
from surfrec.exceptions import InputError, warn

if TYPE_CHECKING:
    from surfrec.camera import Camera
    from surfrec.cli.run import Run
    from surfrec.io.maps.surveys import Surveys
    from surfrec.tracker import Tracker

_BYTES_AT_REST, _BYTES_PER_CELL = 0.3e9, 2000  # the latter as measured between 450² and 900² cells with gaps
_FOUND_GROUND = (
    "The surveys were co-registered on what seemed stable, so a slight, broad change is lost. --stable prevents that."
)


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
    stable: Stable = None,
    align: Align = False,
    reference: Reference = None,
    error: Errors = None,
    crs: Crs = None,
    columns: Columns = None,
    band: Band = None,
    positive: Positive = None,
) -> None:
    """Follow a changing surface, and find which changes are real. With dates, time is in days.

    Without --stable, --align takes most of the ground to be still, and finds that part itself.
    """
    from surfrec._progress import steps
    from surfrec.cli.run import warn_of_outliers
    from surfrec.dynamics._models import NAMED_DYNAMICS
    from surfrec.grid import in_cells_of
    from surfrec.io import read_region, read_surveys
    from surfrec.io.maps.surveys import date_text
    from surfrec.io.results.track_result import copy_epochs, write_epoch, write_track
    from surfrec.priors._spec import parse_spec
    from surfrec.tracker import Tracker, track_of

    options, earlier = run.options, run.options.update
    options.refuse("track", "max_nodes", "bit_price", "tile", "scheduler")
    noise = options.noise[-1] if options.noise else None
    aligns = align or stable is not None
    if reference and (earlier or not aligns):
        raise InputError("--reference says what a new track is co-registered to. It needs --align, and no --update.")
    read = partial(
        read_surveys, files, times=times, noise=noise, select=run.inputs.admit, coregister=aligns, error=error
    )
    read = partial(read, crs=crs, columns=names(columns), band=band, positive=positive)
    if earlier:
        options.refuse("track --update", "like", "cell", "prior")
        if smooth or dynamics:
            raise InputError(
                f"--smooth needs all the surveys, and the dynamics of {earlier} carry over. Leave both out."
            )
        if stable:
            raise InputError(f"the stable ground of {earlier}, if it has any, carries over. Leave --stable out.")
        tracker = Tracker.load(earlier)
        surveys = read(unit=tracker.grid.unit)
    else:
        surveys = read()
        grid = run.given_grid or in_cells_of(surveys.grid, options.cell)
        if smooth and any(each and each.is_open for each in surveys.errors.values()):
            raise InputError("--smooth would co-register the surveys anew, to the last one. Leave it or that out.")
        motion = parse_spec(dynamics or "random-walk", NAMED_DYNAMICS, "dynamics")
        new_tracker = partial(
            Tracker,
            replace(grid, unit=surveys.unit or grid.unit),
            motion,
            run.prior,
            noise_length=noise_length,
            stable=read_region(stable, grid) if stable else None,
            reference=_reference(surveys, reference) if align or reference else None,
        )
        tracker = new_tracker()

    _check_memory(tracker.grid.size, options)
    with run.writing() as (draft, summary):
        lines = copy_epochs(earlier, draft, track_of(tracker)[0]) if earlier else []
        for index in steps("tracking", range(len(surveys))):
            camera, time = surveys[index]
            warn_of_outliers(tracker.update(camera, time).surface.sources[-1:])
            suffix = f"-{date_text(time)}" if surveys.are_dated else ""
            lines.append(write_epoch(draft, track_of(tracker)[0], camera.name, suffix))
        if smooth:
            _smooth(new_tracker, surveys, [draft / line["folder"] for line in lines])
        summary |= write_track(draft, *track_of(tracker), lines) | {"smoothed": smooth}
    for line in lines[-len(surveys) :]:
        if "net" in line:
            say(_change_in_words(line))
    if len(lines) > 1 and track_of(tracker)[1].stable is None:
        if align:
            say(_FOUND_GROUND)
        elif not error:
            say(WITHOUT_STABLE)


def _check_memory(cells: int, options: Options) -> None:
    """A track has no tiles. Only a limit that was asked for refuses it, as the machine may well have more."""
    if (needed := (_BYTES_AT_REST + _BYTES_PER_CELL * cells) / 1e9) > options.memory:
        message = f"tracking {cells:,} cells takes about {needed:.1f} GB of memory, and --memory is {options.memory:g}."
        if options.memory != Options.memory:
            raise InputError(f"{message} Raise it, or choose larger cells with --cell.")
        warn(f"{message} Choose larger cells with --cell if the machine lacks that.")


def _reference(surveys: "Surveys", named: Path | None) -> "Camera | None":
    """Return the survey or the file that is named, or else the first survey of points. None stands for the first."""
    from surfrec.io import read_heights
    from surfrec.io.maps.height_files import references_among

    if named and named.resolve() not in {path.resolve() for path in surveys.paths}:
        return read_heights(named, unit=surveys.unit)
    index = surveys.paths.index(references_among(surveys.paths, named)[0])
    return surveys[index][0] if index else None


def _smooth(new_tracker: "Callable[[], Tracker]", surveys: "Surveys", folders: list[Path]) -> None:
    """Run back in time, and add what that tells to each epoch's folder, as `Epoch.smoothed` does."""
    from surfrec._progress import steps
    from surfrec.estimate import Estimate
    from surfrec.io.results.track_result import smooth_epoch

    backward = new_tracker()
    for index in steps("smoothing", range(len(surveys))[::-1]):
        camera, time = surveys[index]
        later = backward.update(camera, -time)
        if index < len(surveys) - 1:
            alone = new_tracker().update(camera, time)
            smooth_epoch(folders[index], Estimate(later.mean, later.sigma), Estimate(alone.mean, alone.sigma))


def _change_in_words(line: dict[str, Any]) -> str:
    from surfrec.io.results.summary_text import to_digits

    sizes = ((name, line[name]["value"], 1.96 * line[name]["sigma"]) for name in ("gained", "lost", "net"))
    volumes = ", ".join(f"{name} {to_digits(value, 4)} ± {to_digits(width)}" for name, value, width in sizes)
    return f"{line['folder']}: {line['share_changed']:.0%} of the cells changed; volume {volumes} (95%)"
