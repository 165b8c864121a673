"""The posterior of a result that was made in tiles. A question solves only the tiles that it covers."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._lazy import cached_property
from surfrec._progress import steps, streamed
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.belief import Belief, Rasters, Solved
from surfrec.engine.posterior.contract import Posterior, Question, Region
from surfrec.exceptions import option, warn
from surfrec.grid import Grid
from surfrec.observation_rows import Places, pick_cells
from surfrec.priors import Prior
from surfrec.source import Source
from surfrec.tiles.coarse_level import Arrays
from surfrec.tiles.coarse_solve import CoarseSolve, solve_scene, solve_tile
from surfrec.tiles.layout import Tile, Tiling
from surfrec.tiles.tile_solve import SumContribution, TilePosterior, variance_from_contributions
from surfrec.windows import Window, bounding_window, overlap_of, relative_to

T = TypeVar("T")
TOO_LARGE_TO_SAMPLE = (
    "this result is too large to sample as a whole. Each tile is drawn on its own, so each cell has its sigma, but "
    "errors that span several tiles are too small. A higher memory limit gives true samples."
)
_PATCHES_KEPT = 4  # as many tiles as meet in a corner


class TileSet(NamedTuple):
    """The tiles of a result, which are read when they are asked for.

    Attributes
    ----------
    parts : the knowledge of those with data, by name.
    read_contributions : gives what each of those adds to the scene, or None if that was not stored.
    at_once, fits_whole : how many can be solved at a time within the memory, and whether all can as one.
    """

    tiling: Tiling
    parts: Mapping[str, Knowledge]
    read_contributions: Callable[[], Mapping[str, Arrays] | None] | None
    at_once: int
    fits_whole: bool

    def knowledge_of(self, tile: Tile) -> Knowledge | None:
        """Return a blank one for a tile without data, and None if the mask leaves nothing of it."""
        return self.parts.get(tile.name) or self.tiling.blank(tile)

    def each(
        self, doing: str, work: Callable[[Tile, Knowledge], T], tiles: Sequence[Tile] | None = None
    ) -> Iterator[tuple[Tile, T]]:
        """Do some work on these tiles, or on all, whether or not they have data."""

        def on_tile(tile: Tile) -> tuple[Tile, T] | None:
            knowledge = self.knowledge_of(tile)
            return None if knowledge is None else (tile, work(tile, knowledge))

        return filter(None, streamed(doing, on_tile, self.tiling.tiles() if tiles is None else tiles, self.at_once))


class TiledPosterior(Posterior):
    """Every answer comes tile by tile, as the rasters were written. Only draws take the solve that `join` makes."""

    def __init__(self, tiles: TileSet, join: Callable[[], Posterior]) -> None:
        self.tiles, self._join = tiles, join

    @property
    def mean(self) -> FloatArray:
        return self._rasters["mean"]

    @property
    def variance(self) -> FloatArray:
        return self._rasters["variance"]

    @property
    def error_rasters(self) -> dict[str, FloatArray]:
        return {name: raster for name, raster in self._rasters.items() if name not in ("mean", "variance")}

    @cached_property
    def scene(self) -> CoarseSolve:
        tiling, parts = self.tiles.tiling, self.tiles.parts
        with_data, groups = [tile for tile in tiling.tiles() if tile.name in parts], next(iter(parts.values())).groups
        if stored := self.tiles.read_contributions and self.tiles.read_contributions():
            return solve_scene(tiling, ((tile, stored[tile.name]) for tile in with_data), groups)

        def contribution_of(tile: Tile, knowledge: Knowledge) -> Arrays:
            return solve_tile(tiling, tile, Belief(knowledge)).contribution

        return solve_scene(tiling, self.tiles.each("solving the scene", contribution_of, with_data), groups)

    def solved(
        self, doing: str, ask: Callable[[Tile, TilePosterior], T], tiles: Sequence[Tile] | None = None
    ) -> Iterator[tuple[Tile, T]]:
        """Ask something of these tiles, or of all. Each is dropped once it has answered."""
        tiling, scene = self.tiles.tiling, self.scene
        return self.tiles.each(doing, lambda tile, known: ask(tile, TilePosterior(tiling, scene, tile, known)), tiles)

    def read(self, points: Places) -> tuple[FloatArray, FloatArray]:
        tiling = self.tiles.tiling
        rows, columns = np.divmod(points.rows.indices, tiling.grid.shape[1])
        owners, tiles = tiling.tile_numbers(rows, columns), tiling.tiles()
        chosen = {tiles[number].name: np.flatnonzero(owners == number) for number in np.unique(owners)}

        def read_in(tile: Tile, posterior: TilePosterior) -> tuple[FloatArray, FloatArray]:
            (down, across), own = tile.window, chosen[tile.name]
            width = across.stop - across.start
            cells = (rows[own] - down.start) * width + columns[own] - across.start
            shifts = None if points.shifts is None else points.shifts[own]
            return posterior.read(Places(pick_cells(cells, (down.stop - down.start) * width), shifts))

        found = np.empty((2, len(rows)))
        for tile, moments in self.solved("reading tiles", read_in, [tile for tile in tiles if tile.name in chosen]):
            found[:, chosen[tile.name]] = moments
        return found[0], found[1]

    def variance_of_sum(self, weights: FloatArray) -> float:
        return TiledRegion(self, Question(weights != 0, weights.__getitem__)).variance_of_sum()

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        if self.tiles.fits_whole:
            return self._joined.draw_error(rng) * np.sqrt(self.variance / self._joined.variance.clip(1e-300))
        warn(TOO_LARGE_TO_SAMPLE)
        return _draw_tile_by_tile(self.tiles, rng, 1)[0] * np.sqrt(self.variance)

    def overview_errors(self, rng: np.random.Generator, count: int, stride: int, sigma: FloatArray) -> FloatArray:
        """Draw errors, in sigmas, in every n-th cell, whose `sigma` is given. No tile is solved.

        The modes and the coarse level give what reaches from one such cell to the next. The rest is independent.
        """
        scene, pyramid = self.scene, self.tiles.tiling.model.pyramid
        down, across = (steps[::stride] for steps in pyramid.subdivision_from(self.tiles.tiling.level))

        def on_cells(nodes: FloatArray) -> FloatArray:
            return down @ (across @ np.nan_to_num(nodes).T).T / sigma

        effects = [on_cells(effect) for effect in scene.level_effects]
        left = (1 - sum((effect**2 for effect in effects), np.zeros(sigma.shape))).clip(0)
        # A cell that is known better than the finer levels allow is held by its own data, and not by the coarse level.
        freedom = np.minimum(sigma**2 / max(self.tiles.tiling.finer_variance, 1e-300), 1)
        broad = freedom * np.array([on_cells(scene.level_errors.draw_error(rng)) for _ in range(count)])
        of_broad = (freedom**2 * on_cells(scene.level_variance[scene.level.nodes]) / sigma).clip(1e-300)
        errors = broad * np.sqrt(np.minimum(left / of_broad, 1))
        errors += rng.standard_normal(errors.shape) * np.sqrt((left - of_broad).clip(0))
        return errors + sum(rng.standard_normal((count, 1, 1)) * effect for effect in effects)

    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.read(points)

    @cached_property
    def _joined(self) -> Posterior:
        return self._join()

    @cached_property
    def _rasters(self) -> dict[str, FloatArray]:
        def rasters_of(_: Tile, posterior: TilePosterior) -> Rasters:
            mean, variance, errors, _effects = posterior.corrected
            return {"mean": mean, "variance": variance} | errors

        return _put_together(self.solved("solving tiles", rasters_of), self.tiles.tiling.grid)


class _Patch(NamedTuple):
    """What is kept of a solved tile, on the window around its counted cells."""

    mean: FloatArray
    support: IntArray
    errors: list[FloatArray]


class TiledRegion:
    """The `Region` of a tiled posterior. It solves a window around the counted cells of each tile."""

    def __init__(self, posterior: TiledPosterior, question: Question) -> None:
        self._posterior, self._question = posterior, question
        boxes = ((tile, bounding_window(question.counted, tile.core)) for tile in posterior.tiles.tiling.tiles())
        touched = [(tile, box) for tile, box in boxes if box]
        self._tiles, self.windows = [tile for tile, _ in touched], [box for _, box in touched]
        self._contributions: dict[int, SumContribution] = {}
        self._patch = lru_cache(_PATCHES_KEPT)(self._solve)

    def mean(self, window: Window) -> FloatArray:
        return self._assembled(window, [(box, patch.mean) for box, patch in self._patches_on(window)])

    def support(self, window: Window) -> IntArray:
        counts = self._assembled(window, [(box, patch.support) for box, patch in self._patches_on(window)])
        return np.nan_to_num(counts).astype(int)

    def errors(self, window: Window) -> Iterator[FloatArray]:
        patches = self._patches_on(window)
        for draw in range(self._question.draws):
            yield self._assembled(window, [(box, patch.errors[draw]) for box, patch in patches])

    def variance_of_sum(self) -> float:
        for index in steps(
            "solving tiles", [index for index in range(len(self._tiles)) if index not in self._contributions]
        ):
            self._patch(index)
        return (
            variance_from_contributions(self._posterior.scene, list(self._contributions.values()))
            if self._contributions
            else 0.0
        )

    def _solve(self, index: int) -> _Patch:
        """One visit serves the mean, the draws and the sum, so that the tile's factor need not be kept."""
        tiles, scene, question = self._posterior.tiles, self._posterior.scene, self._question
        tile, window = self._tiles[index], self.windows[index]
        knowledge = tiles.knowledge_of(tile)
        assert knowledge is not None
        tile, knowledge = tiles.tiling.narrowed(tile, knowledge, window)
        posterior = TilePosterior(tiles.tiling, scene, tile, knowledge)
        self._contributions[index] = posterior.contribution_to_sum(question.weights_on(tile.window))
        factors = np.random.default_rng(question.seed).standard_normal((question.draws, len(scene.level_effects)))
        errors = posterior.draws(np.random.default_rng([question.seed, 1 + index]), factors, window)
        kept = [error.astype(np.float32) for error in errors] if question.draws else []
        return _Patch(posterior.corrected.mean, knowledge.support[relative_to(window, tile.window)], kept)

    def _patches_on(self, window: Window) -> list[tuple[Window, _Patch]]:
        return [(box, self._patch(index)) for index, box in enumerate(self.windows) if overlap_of(box, window)]

    @staticmethod
    def _assembled(window: Window, pieces: Sequence[tuple[Window, FloatArray]]) -> FloatArray:
        values = np.full([span.stop - span.start for span in window], np.nan)
        for box, piece in pieces:
            if both := overlap_of(box, window):
                values[relative_to(both, window)] = piece[relative_to(both, box)]
        return values


class TiledBelief(Belief):
    """The knowledge of all tiles is joined only when it is needed. An update adds to that, and is no longer tiled."""

    def __init__(self, tiles: TileSet, sources: tuple[Source, ...]) -> None:
        self.tiles, self._sources = tiles, sources
        self._given = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return TiledBelief, (self.tiles._replace(parts=dict(self.tiles.parts), read_contributions=None), self._sources)

    @cached_property
    def knowledge(self) -> Knowledge:  # type: ignore[override]
        if not self.tiles.fits_whole:
            warn(
                f"this joins the tiles of {self.grid.size:,} cells into one solve, which takes more memory than is "
                "allowed. Tiles stay apart in an update in tiles on the same cells, and in measuring without "
                f"{option('stable')}."
            )
        return replace(self.tiles.tiling.join(self.tiles.parts), sources=self._sources)

    @cached_property
    def posterior(self) -> TiledPosterior:
        return TiledPosterior(self.tiles, self._make_posterior)

    @property
    def grid(self) -> Grid:
        return self.tiles.tiling.grid

    @property
    def prior(self) -> Prior:
        return self.tiles.tiling.prior

    @property
    def sources(self) -> tuple[Source, ...]:
        return self._sources

    @property
    def is_relative(self) -> bool:
        return self.posterior.scene.belief.is_relative

    def region(self, question: Question) -> Region:
        return TiledRegion(self.posterior, question)

    def rasters(self, make: Callable[[Knowledge, Window], Rasters], stride: int = 1) -> dict[str, np.ndarray]:
        def of_core(tile: Tile, knowledge: Knowledge) -> Rasters:
            rasters = make(replace(knowledge, sources=self._sources), tile.window)
            return {name: raster[tile.inner] for name, raster in rasters.items()}

        return _put_together(self.tiles.each("joining tiles", of_core), self.grid, stride)

    def standard_errors(self, rng: np.random.Generator, count: int, stride: int = 1) -> FloatArray:
        if self.tiles.fits_whole:
            return Belief(self.knowledge).standard_errors(rng, count, stride)
        return _draw_tile_by_tile(self.tiles, rng, count, stride)

    @cached_property
    def solved(self) -> Solved:
        return self._on_pyramid  # as each tile was, whatever the data


def _put_together(cores: Iterable[tuple[Tile, Rasters]], grid: Grid, stride: int = 1) -> dict[str, np.ndarray]:
    """Put together every n-th cell of the rasters on the tiles' cores."""
    shape, whole = [-(-size // stride) for size in grid.shape], {}
    for tile, rasters in cores:
        target, taken = _on_decimated_grid(tile.core, stride)
        for name, raster in rasters.items():
            if name not in whole:
                whole[name] = np.full(
                    (*shape, *raster.shape[2:]), np.nan if raster.dtype.kind == "f" else 0, raster.dtype
                )
            whole[name][target] = raster[taken]
    return whole


def _on_decimated_grid(window: Sequence[slice], stride: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Return where a window lies among every n-th cell of the grid, and which of its own cells those are."""
    target = tuple(slice(-(-span.start // stride), -(-span.stop // stride)) for span in window)
    return target, tuple(slice(-span.start % stride, None, stride) for span in window)


def _draw_tile_by_tile(tiles: TileSet, rng: np.random.Generator, count: int, stride: int = 1) -> FloatArray:
    """Do as `Belief.standard_errors`, with draws that are independent from tile to tile, and blended."""
    names = [tile.name for tile in tiles.tiling.tiles()]
    rngs = dict(zip(names, rng.spawn(len(names)), strict=True))

    def draw(tile: Tile, knowledge: Knowledge) -> FloatArray:
        return Belief(knowledge).standard_errors(rngs[tile.name], count)

    shape = [-(-size // stride) for size in tiles.tiling.grid.shape]
    totals, squares = np.zeros((count, *shape), np.float32), np.zeros(shape, np.float32)
    for tile, drawn in tiles.each("drawing tiles", draw):
        target, taken = _on_decimated_grid(tile.window, stride)
        weight = _fading(drawn.shape[1:])[taken]
        totals[:, *target] += weight * drawn[:, *taken]
        squares[target] += weight**2
    totals /= np.sqrt(squares, out=squares).clip(1e-30)
    return totals


def _fading(shape: tuple[int, ...]) -> FloatArray:
    """Return weights that fall toward a window's edges, so that overlapping draws blend without a seam."""
    down, across = (np.minimum(np.arange(size) + 1, size - np.arange(size)) ** 2.0 / size**2 for size in shape)
    return np.outer(down, across)
