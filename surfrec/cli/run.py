"""One run of a reconstructing command: from its cameras and the shared options to a result folder."""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

from surfrec.cli.options import Options
from surfrec.cli.terminal import Terminal, say
from surfrec.errors import InputError, warn
from surfrec.evidence import Camera
from surfrec.grid import Grid
from surfrec.io.files import about, require_file
from surfrec.io.maps.rasters import Raster
from surfrec.io.results.archive import grid_from_data
from surfrec.io.results.folder import check_replaceable, read_summary, replacing, write_summary
from surfrec.io.results.maps import Maps
from surfrec.io.results.result import STORE, load, write_result
from surfrec.priors import Auto, Prior
from surfrec.priors._spec import parse_prior
from surfrec.surface import Surface, reconstruct, suggestions

_HASHED = 2**26  # bytes; a larger file is told from others by 64 samples of it


class Run:
    def __init__(self, command: str, options: Options, terminal: Terminal, arguments: dict[str, Any]) -> None:
        self.command, self.options, self._terminal = command, options, terminal
        # Finished tiles are reused only under the same settings.
        self._settings = (command, arguments, options.prior, options.noise, options.update)
        self.folder = options.output or options.update or Path(f"surfrec-{command}")
        check_replaceable(self.folder)
        self.prior: Prior | Auto | None = parse_prior(options.prior) if options.prior else None
        earlier = read_summary(options.update) if options.update else {}
        self.inputs: list[dict[str, str]] = earlier.get("inputs", [])
        self._earlier_sources = len(earlier.get("sources", [])) if command != "track" else 0

    @cached_property
    def earlier(self) -> Surface | None:
        return load(self.options.update) if self.options.update else None

    @cached_property
    def earlier_grid(self) -> Grid | None:
        """A tiled result tells its grid without being loaded."""
        if (folder := self.options.update) and (folder / "tiles").is_dir():
            from surfrec.tiles.stored import read_plan

            return read_plan(folder / STORE)[0].grid
        return self.earlier.grid if self.earlier else None

    def admit(self, paths: Sequence[Path], *, together: bool = False) -> list[Path]:
        """Note the input files, and return those that were not added before.

        Files that make one measurement `together` are refused only if all were.
        """
        fresh = []
        for path in paths:
            with about(path):
                digest = _digest(path)
            if twin := next((each for each in self.inputs if each["digest"] == digest), None):
                if not together:
                    warn(f"{path}: the same file was added before, as {twin['path']}. It is left out, to count once.")
            else:
                self.inputs.append({"path": str(path), "digest": digest})
                fresh.append(path)
        if not fresh:
            raise InputError(f"{paths[0]}: it is already in {self.options.update}, so there is nothing to add.")
        return fresh

    def grid(self, suggest: Callable[[], Grid]) -> Grid:
        """That of `--like`, of the earlier result, or the suggested one; then in cells of `--cell`."""
        like, cell = self.options.like, self.options.cell
        if like is None:
            grid = self.earlier_grid or suggest()
        elif like.is_dir():
            grid = grid_from_data(read_summary(like)["grid"])
        else:
            grid = Raster(like, heights=False).grid
        return grid if cell is None or grid.cell == (cell, cell) else grid.with_cell(cell)

    def reconstruct(
        self,
        cameras: Sequence[Camera],
        grid: Grid | None = None,
        *,
        edit: Callable[[Maps], Maps] | None = None,
        extra: Callable[[Path], object] | None = None,
    ) -> None:
        """Solve and write. `edit` changes the rasters that are written, but not what is known; `extra` adds files."""
        from surfrec.tiles.plan import fits

        options, grid = self.options, grid or self.grid(lambda: cameras[0].grid)  # type: ignore[attr-defined]
        if options.update and self.prior is not None:
            warn(f"--prior is not used, as the prior of {options.update} carries over.")
        if options.tile or options.scheduler or not fits(grid, cameras, options.memory):
            self._in_tiles(cameras, grid, edit, extra)
            return
        if (earlier := self.earlier) is None:
            surface = reconstruct(*cameras, grid=grid, prior=self.prior)
        else:
            surface = earlier.update(*cameras, grid=None if grid is self.earlier_grid else grid)
        if options.max_nodes is not None or options.bit_price is not None:
            surface = surface.coarsen(max_nodes=options.max_nodes, bit_price=options.bit_price)
        with self.writing() as (draft, summary):
            summary |= write_result(draft, surface, edit(Maps.of(surface)) if edit else None)
            if extra:
                extra(draft)

    def _in_tiles(self, cameras: Sequence[Camera], grid: Grid, edit: Any, extra: Any) -> None:
        from surfrec.tiles.running import solving, tiled_job, write_tiled

        options = self.options
        if options.max_nodes is not None:
            raise InputError("--max-nodes cannot be shared out among tiles. Use --bit-price, or raise --memory.")
        before: Any = options.update if grid is self.earlier_grid else None
        if before is None:
            before = (
                (grid, self.earlier.regrid(grid)._state) if self.earlier else suggestions(cameras, grid, self.prior)
            )
        job = tiled_job(
            self.folder,
            cameras,
            before,
            options.tile,
            options.memory,
            options.bit_price,
            repr((self.inputs, self._settings)),
        )
        with (
            _client(options.scheduler) as client,
            solving(job, client, keep=True) as scene,
            self.writing() as (draft, summary),
        ):
            summary |= write_tiled(draft, job, scene, options.update, edit)
            if extra:
                extra(draft)

    @contextmanager
    def writing(self) -> Iterator[tuple[Path, dict[str, Any]]]:
        """A draft folder and its summary, to fill. Then the run's own facts and the pictures are added."""
        terminal = self._terminal
        summary: dict[str, Any] = {}
        with replacing(self.folder) as draft:
            yield draft, summary
            for source in summary.get("sources", [])[self._earlier_sources :]:
                if source["set_aside"]:
                    warn(
                        f"{source['name']}: {source['set_aside']:,} of {source['measurements']:,} values disagree "
                        "with their neighbours, and were down-weighted."
                    )
            summary |= {"command": self.command, "inputs": self.inputs, "warnings": terminal.warnings}
            write_summary(draft, summary)
            if self.options.pictures:
                from surfrec.view.pictures import write_pictures

                write_pictures(draft)
            seconds = time.perf_counter() - terminal.started
            write_summary(draft, summary | {"timings": terminal.timings | {"total": round(seconds, 3)}})
        rows, columns = summary["grid"]["shape"]
        say(f"Wrote {self.folder}: {summary['quantity']} and sigma on {columns} × {rows} cells, in {seconds:.1f} s.")


def _client(address: str | None) -> Any:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with `pip install 'dask[distributed]'`.") from None
    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no scheduler answers ({error}). Check the address.") from None


def _digest(path: Path) -> str:
    size, digest = require_file(path).stat().st_size, hashlib.sha256()
    with path.open("rb") as file:
        for start in range(0, size, max(size // 64, 2**20) if size > _HASHED else 2**20):
            file.seek(start)
            digest.update(file.read(2**20))
    return digest.hexdigest()[:32]
