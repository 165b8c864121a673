"""One run of a reconstructing command: from its camera and the shared options to a result folder."""

import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from surfrec._lazy import cached_property
from surfrec._progress import stage
from surfrec._threads import meanwhile
from surfrec.camera import Camera
from surfrec.cli.cluster import connected
from surfrec.cli.inputs import Inputs, states_of_files
from surfrec.cli.options import Options
from surfrec.cli.terminal import Terminal, say
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.adaptive_basis import is_adaptive, on_adaptive_basis
from surfrec.error_model import SourceError
from surfrec.exceptions import InputError, warn
from surfrec.geometry.map_frame import MapFrame
from surfrec.grid import Grid, frame_of, in_cells_of, in_frame, same_cells
from surfrec.io.results.folder import (
    EPOCHS,
    ORTHOPHOTO,
    PHOTOGRAPHS,
    clear_abandoned_tiles,
    copy_from_result,
    read_summary,
    replacing,
    write_summary,
)
from surfrec.io.results.photographs_npz import is_map_of_site
from surfrec.io.results.result_maps import Blanking, Maps, grid_of_result
from surfrec.io.results.summary_text import control_of, control_rows, scale_lines, solid_in_words
from surfrec.io.results.surface_result import belief_from, read_grid, read_stored, write_result
from surfrec.io.results.survey_accuracy import accuracy_rows, accuracy_verdict, checkpoint_rows, checkpoint_summary
from surfrec.priors import Auto, Prior
from surfrec.priors._spec import parse_prior
from surfrec.surface import Surface, belief_of, choose_grid_and_prior, reconstruct, surface_of
from surfrec.tiles.plan import Settings, bytes_per_cell, fits_in_memory
from surfrec.tiles.store import StoredTiles

if TYPE_CHECKING:
    from surfrec.solid import Solid

Summary = dict[str, Any]
POSES = "colmap"  # the folder of a result that holds its computed poses

_MAX_ROWS, _MAX_CELLS = 40, 250_000
_REMEDIES = {
    "GPS": "Five or more surveyed points (--control) would fix its position, and an RTK receiver would come close.",
    "RTK": "Surveyed points (--control) would check its height, which rests on the focal length.",
    "RPCs": "Surveyed points (--control) or a better surface (fuse --align) would fix that.",
    "poses": "Surveyed points (--control) would check that frame.",
}


class Run:
    """A command reads its files into a camera, and hands that to `reconstruct`.

    Attributes
    ----------
    folder : where the result goes.
    prior : that of `--prior`.
    inputs : the files of this run and of the earlier ones.
    earlier_summary : that of the `--update` result, or an empty one.
    """

    def __init__(self, command: str, options: Options, terminal: Terminal, arguments: dict[str, Any]) -> None:
        self.command, self.options = command, options
        self._terminal, self._arguments = terminal, arguments
        self.folder = options.folder_of(command)
        if options.cell is not None:
            Grid((1, 1), options.cell)  # refuses a size that is none, before any work
        self.prior: Prior | Auto | None = parse_prior(options.prior) if options.prior else None
        self.earlier_summary: Summary = read_summary(options.update) if options.update else {}
        if EPOCHS in self.earlier_summary and command != "track" and not options.output:
            raise InputError(
                f"{options.update}: it is a track, which `surfrec {command}` would end. Use `surfrec track --update` "
                "for a later survey, or -o to add these data to a copy of its last epoch."
            )
        self.inputs = Inputs(self.earlier_summary.get("inputs", []), options.update)
        self._earlier_error: SourceError | None = None
        self._belief: Belief | None = None  # of a solve that was made whole
        self._is_adaptive = False
        self._solid: tuple[TemporaryDirectory[str], Future[Summary]] | None = None
        self._solid_writer = ExitStack()

    @cached_property
    def earlier(self) -> Surface | None:
        """The surface of `--update`."""
        surface = None if self._stored is None else surface_of(belief_from(self._stored))
        return surface.with_error(self._earlier_error) if surface and self._earlier_error else surface

    @property
    def earlier_grid(self) -> Grid | None:
        """Its grid, which a tiled result tells without being loaded."""
        return None if self._stored is None else self._stored.grid

    @cached_property
    def given_grid(self) -> Grid | None:
        """The grid of `--like` or else of `--update`, in cells of `--cell`. An update keeps its unit and datum."""
        like, earlier = self.options.like, self.earlier_grid
        if like is None:
            return earlier and in_cells_of(earlier, self.options.cell)
        grid = in_cells_of(read_grid(like), self.options.cell)
        if earlier is None:
            return grid
        frames = [frame_of(earlier), frame_of(grid)]
        return in_frame(grid, MapFrame.joint(frames[::-1], frames, earlier.unit))

    def give_error_to_earlier(self, error: SourceError) -> None:
        """Give an error to the data of `--update` that have none."""
        if self._stored is not None:
            grouped = {digest for group in self._stored.groups if not group.is_camera for digest in group.digests}
            self._earlier_error = error if {source.digest for source in self._stored.sources} - grouped else None

    def keep_solid(self, solid: "Solid") -> None:
        """Have the result hold a solid. Its files are written while the run goes on."""
        from surfrec.io.results.solid_result import write_solid
        from surfrec.solid import fused_of

        waiting, fused = TemporaryDirectory(prefix="surfrec-"), fused_of(solid)
        _ = fused.mesh  # which may be refused, and shows its progress only on this thread
        written = self._solid_writer.enter_context(meanwhile(lambda: write_solid(Path(waiting.name), fused)))
        self._solid = waiting, written

    def wait_for_solid(self) -> None:
        """Return once any solid is in its files, so that its memory is free."""
        with stage("writing the solid") if self.has_solid else nullcontext():
            self._solid_writer.close()

    @property
    def has_solid(self) -> bool:
        return self._solid is not None

    def reconstruct(
        self,
        camera: Camera,
        grid: Grid | None = None,
        *,
        blanking: Blanking | None = None,
        add_files: Callable[[Path], object] | None = None,
        complete: Callable[[Path], object] | None = None,
    ) -> None:
        """Solve, whole or in tiles, and write.

        `complete` may put into the draft what its pictures need, and `add_files` more while those are drawn.
        """
        options = self.options
        grid = grid or self.given_grid or (camera.grid and in_cells_of(camera.grid, options.cell))
        if grid is None:
            raise InputError("these data suggest no grid. Give one with --like.")
        if options.update and self.prior is not None:
            warn(f"--prior is not used, as the prior of {options.update} carries over.")
        earlier_groups = self._stored.groups if self._stored else ()
        cell_bytes = bytes_per_cell(camera.parts(), earlier_groups, self._earlier_error)
        is_tiled = options.tile or options.scheduler or not fits_in_memory(grid, cell_bytes, options.memory)
        self._is_adaptive = is_adaptive(grid, options.bit_price) and options.max_nodes is None
        solving = self._solving_in_tiles if is_tiled else self._solving_whole
        with solving(camera, grid, blanking or Blanking()) as write, self.writing(add_files) as (draft, summary):
            summary |= write(draft)
            warn_of_outliers(summary["sources"][len(self.earlier_summary.get("sources", [])) :])
            write_summary(draft, summary)  # so that the draft can be read as a result
            summary |= checkpoint_summary(draft, summary["sources"])
            if complete:
                complete(draft)

    @contextmanager
    def writing(self, add_files: Callable[[Path], object] | None = None) -> Iterator[tuple[Path, Summary]]:
        """Give a draft folder and its summary, to fill. Then add the run's own facts, any files and the pictures."""
        terminal = self._terminal
        summary: Summary = {}
        with replacing(self.folder) as draft:
            yield draft, summary
            summary |= self._add_solid(draft)
            summary |= {"command": self.command, "inputs": self.inputs.records, "warnings": terminal.warnings}
            summary["read"] = self.earlier_summary.get("read", []) + terminal.accounts
            write_summary(draft, summary)
            if self.options.update and not (draft / PHOTOGRAPHS).exists():
                copy_from_result(self.options.update, draft, PHOTOGRAPHS.__eq__)
            if add_files:
                with meanwhile(lambda: self._begin_pictures(draft)) as begun:
                    add_files(draft)
            finish_pictures = begun.result() if add_files else self._begin_pictures(draft)
            if self.options.update:
                kept = [name for name in (POSES, ORTHOPHOTO) if not (draft / name).exists()]
                copy_from_result(self.options.update, draft, kept.__contains__)
            finish_pictures()
            seconds = time.perf_counter() - terminal.started
            write_summary(draft, summary | {"timings": terminal.timings | {"total": round(seconds, 3)}})
        clear_abandoned_tiles(self.folder)
        rows, columns = summary["grid"]["shape"]
        say(f"Wrote {self.folder}: {summary['quantity']} and sigma on {columns} × {rows} cells, in {seconds:.1f} s.")
        if self._is_adaptive:
            say(f"Its adaptive basis keeps the {summary['nodes']:,} most informative nodes. --bit-price 0 keeps all.")
        if "solid" in summary:
            say(f"It holds {solid_in_words(summary['solid'])}, in mesh.ply.", *scale_lines(summary["solid"]))
        for line in closing_lines(summary, self.folder):
            say(line)
        if self.command == "multiview" and self.options.pictures:
            say(f"Open {self.folder / 'report.html'} in a browser, to see it in 3D and measure it.")

    def _begin_pictures(self, draft: Path) -> Callable[[], object]:
        if not self.options.pictures:
            return lambda: None
        from surfrec.view.pictures import begin_pictures

        return begin_pictures(draft, self._belief, self.options.memory)

    def _add_solid(self, draft: Path) -> Summary:
        """Bring this run's solid into the draft, or else that of `--update`. Return the summary's part."""
        if self._solid is not None:
            self.wait_for_solid()
            with self._solid[0] as waiting:
                for path in Path(waiting).iterdir():
                    shutil.move(path, draft)
            return {"solid": self._solid[1].result()}
        if self.options.update and "solid" in self.earlier_summary:
            from surfrec.io.results.solid_result import load_solid, write_solid

            warn(f"the solid of {self.options.update} stays as it was. These data went into the height field alone.")
            return {"solid": write_solid(draft, load_solid(self.options.update))}
        return {}

    @cached_property
    def _stored(self) -> Knowledge | StoredTiles | None:
        if "solid" in self.earlier_summary and "grid" not in self.earlier_summary:
            warn(f"{self.options.update} has no height field, so the new one holds only these data.")
            return None
        return read_stored(self.options.update) if self.options.update else None

    @contextmanager
    def _solving_whole(self, camera: Camera, grid: Grid, blanking: Blanking) -> Iterator[Callable[[Path], Summary]]:
        options = self.options
        if self.earlier is None:
            surface = reconstruct(camera, grid=grid, prior=self.prior)
        else:
            surface = self.earlier.update(camera, grid=None if same_cells(grid, self.earlier.grid) else grid)
        if options.max_nodes is not None or options.bit_price is not None:
            surface = surface.coarsen(max_nodes=options.max_nodes, bit_price=options.bit_price)
        belief = belief_of(surface)
        self._belief = belief = Belief(on_adaptive_basis(belief.knowledge)) if self._is_adaptive else belief
        del surface  # and its factor with it
        yield lambda draft: write_result(draft, belief, blanking(Maps.of(belief)))

    @contextmanager
    def _solving_in_tiles(self, camera: Camera, grid: Grid, blanking: Blanking) -> Iterator[Callable[[Path], Summary]]:
        from surfrec.tiles.job import make_job, on_grid
        from surfrec.tiles.mosaic import gather_tiles
        from surfrec.tiles.scheduler import tiles_solved

        options = self.options
        if options.max_nodes is not None:
            raise InputError("--max-nodes cannot be divided among tiles. Use --bit-price, or raise --memory.")
        stored = self._stored
        start = on_grid(stored, grid, options.memory) if stored else choose_grid_and_prior([camera], grid, self.prior)
        # Finished tiles are reused only for the same files and settings.
        named = [*self._arguments.values(), options.prior, options.noise, options.like, options.update]
        resume = repr((self.inputs.records, self.command, named, states_of_files(named)))
        settings = Settings(options.tile, options.memory, options.bit_price, resume)
        job = make_job(self.folder, [camera], start, settings, self._earlier_error)
        clear_abandoned_tiles(self.folder, job.folder)
        with connected(options.scheduler) as client, tiles_solved(job, client, keep_on_failure=True):
            yield lambda draft: gather_tiles(draft, job, blanking)


def warn_of_outliers(sources: list[Summary]) -> None:
    for source in sources:
        if source["set_aside"]:
            warn(
                f"{source['name']}: {source['set_aside']:,} of {source['measurements']:,} values disagree "
                "with their neighbours, and were down-weighted."
            )


def closing_lines(summary: Mapping[str, Any], folder: Path) -> Iterator[str]:
    placed_by = [source["placed_by"] for source in summary.get("sources", []) if "placed_by" in source]
    unit = f" {summary['unit']}" if summary.get("unit") else ""
    if refined := placed_by and summary["sources"][-1].get("poses_refined"):
        yield (
            f"The poses were refined: tie points missed them by {refined['misfit_before']:g} pixels, and now by "
            f"{refined['misfit_after']:g}. --no-refine-poses keeps them as given."
        )
    if placed_by and (control := control_of(summary)):
        yield "Control, each point left out in turn (the surface minus the point):"
        yield from (f"  {name}: {size}" for name, size in control_rows(control)[:_MAX_ROWS])
        heights = [
            np.ravel(each["residual"])[-1] for each in control if each["used"] and np.size(each["residual"]) != 2
        ]
        if heights:
            rms = np.sqrt(np.mean(np.square(heights)))
            yield f"The {len(heights)} points that were used have an RMS of {rms:.2g}{unit} in height."
    elif placed_by and summary["command"] in ("multiview", "satellite"):
        yield _how_well_known(summary, folder, placed_by[-1], unit)
    if checked := summary.get("checkpoints"):
        yield "Checkpoints, which the adjustment did not use (found minus surveyed):"
        rows = [*checkpoint_rows(checked)[:_MAX_ROWS], *accuracy_rows(checked, unit.strip())]
        yield from (f"  {name}: {size}" for name, size in rows)
        yield from accuracy_verdict(checked)


def _typical_shape_sigma(summary: Mapping[str, Any], folder: Path) -> float:
    """Return that of the solid if it is the main result, as the report does, and else that of the measured cells."""
    if "median_shape_sigma" in summary.get("solid", {}) and not is_map_of_site(folder):
        return summary["solid"]["median_shape_sigma"]
    name = "shape_sigma" if "shape_sigma" in summary["rasters"] else "sigma"
    rasters = Maps.read(folder, _MAX_CELLS, names=(name, "support")).rasters
    measured = rasters["support"] > 0
    return float(np.nanmedian(rasters[name][measured] if measured.any() else rasters[name]))


def _how_well_known(summary: Mapping[str, Any], folder: Path, placed_by: str, unit: str) -> str:
    grid = grid_of_result(folder)
    shape = f"The shape is known to ±{_typical_shape_sigma(summary, folder):.2g}{unit} where it was seen"
    if summary["sources"][-1].get("scale_bars"):
        return f"{shape}. Its size comes from the scale bars, and its position is only the model's."
    if placed_by == "poses" and grid.frame is not None:
        return (
            f"{shape}, but the size and position are only the model's. --scale-bars give the size, and GPS or a "
            "gcp_list.txt (--control) both."
        )
    if placed_by == "poses" or grid.view is not None:
        return f"{shape}, and the position as well as the poses' frame is. {_REMEDIES['poses']}"
    modes = summary["errors"][-1]["modes"]
    up, across = (float(format(modes.get(name, {"sigma": 0})["sigma"], ".2g")) for name in ("offset", "shift_east"))
    ground_unit = f" {name}" if (name := frame_of(grid).ground_unit) else unit
    position = f"the position to ±{up:g}{unit} in height and ±{across:g}{ground_unit} across, from {placed_by}"
    datum = f" Heights are above {name}." if (name := frame_of(grid).datum) else ""
    return f"{shape}, and {position}.{datum} {_REMEDIES.get(placed_by, '')}".strip()
