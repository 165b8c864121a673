"""Solve the whole scene on one coarse level, and correct each tile by what the others add."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from surfrec._arrays import FloatArray, IntArray
from surfrec.engine.basis.model import Model
from surfrec.engine.basis.octaves import level_gains
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.knowledge.data_factor import Knowledge
from surfrec.engine.learn.information import BYTES_PER_NODE, information_curve
from surfrec.engine.posterior.state import State
from surfrec.engine.update.regridding import shared_nodes
from surfrec.errors import InputError
from surfrec.grid import Grid
from surfrec.io.results.archive import read_arrays, read_state
from surfrec.tiles.plan import Tile
from surfrec.tiles.task import Job


class Scene:
    def __init__(self, job: Job) -> None:
        self._job, plan = job, job.plan
        model = plan.model.above(plan.level)
        self._pyramid, size = model.pyramid, model.pyramid.size
        sums, shift, cuts, seen = (np.zeros(size), np.zeros(size), np.zeros(size, np.uint16), np.zeros(size, bool))
        pairs, links, self.headers = [np.empty((2, 0), int)], [np.empty(0)], []
        for tile, header, part in self._parts():
            place = self._place(plan.blank(tile).model.pyramid)  # type: ignore[union-attr]
            sums[place] += part["sums"]
            shift[place] += part["shift"]
            cuts[place] |= part["cuts"] * part["owned"]
            seen[place[: part["seen"].size]] |= part["seen"].ravel()
            pairs.append(place[part["pairs"]])
            links.append(part["links"])
            self.headers.append(header)
        if not self.headers:
            raise InputError("no measurement falls on the grid. Check the coordinates and the CRS.")
        knowledge = Knowledge(
            sums, sparse.csr_array((np.concatenate(links), tuple(np.hstack(pairs))), (size, size)), shift
        )
        self.jump = max(header["jump"] for header in self.headers)
        model = Model(replace(model.pyramid, cuts=cuts), model.power, None, self.jump)
        grid = Grid(model.pyramid.shape, view=plan.grid.view, mask=None if sums.any() else model.pyramid.level(seen, 0))
        self.state = replace(State.blank(grid, plan.prior, model), knowledge=knowledge)
        self._mean = self.state.posterior.mean + self.state.pin
        self._variance = np.nan_to_num(self.state.variance, nan=np.nanmax(self.state.variance)).ravel()

    def finished(self, tile: Tile, sources: list[Any]) -> State | None:
        """A tile's state, with the scene's mean and variance. Sigma's share from the coarse level is counted once."""
        job, level = self._job, self._job.plan.level
        if (blank := job.plan.blank(tile)) is None:
            return None
        own, pyramid = read_arrays(job.solved(tile))[1], blank.model.pyramid
        state = read_state(job.folder / f"{tile.name}.npz") if own else blank
        shape = pyramid.above(level).shape
        place = self._place(pyramid)[: shape[0] * shape[1]]

        def on_cells(coarse: FloatArray) -> FloatArray:
            values = coarse.reshape(shape)
            for finer in reversed(range(level)):
                values = pyramid.from_parents(values, finer)
            return np.where(state.grid.inside, values, np.nan)

        below, scene = (
            float(level_gains(pyramid)[:level] @ state.model.power[:level]),
            on_cells(self._variance[place]),
        )
        if not own:
            mean, variance = on_cells(self._mean[place]), scene + below
        else:
            # Measured cells stay.
            free = 1 / (1 + state.knowledge.sums[: pyramid.cells].reshape(pyramid.shape).clip(0) * below)
            mean, alone = (
                own["mean"] + free * on_cells(self._mean[place] - own["coarse_mean"]),
                on_cells(own["coarse_variance"]),
            )
            variance = own["variance"] + free * np.where(
                scene > alone, scene - alone, own["variance"] * (scene - alone) / (alone + below)
            )
        state = replace(state, sources=tuple(sources))
        state.adopt_cells(mean, variance)
        return state

    def information(self) -> list[dict[str, Any]]:
        """The coarse solve's curve, and below it what the tiles add."""
        plan = self._job.plan
        nodes, bits = (np.sum([header[key] for header in self.headers], axis=0) for key in ("nodes", "bits"))
        nodes, coarse = (
            np.cumsum(nodes[::-1])[::-1],
            [level.bits for level in reversed(information_curve(self.state))],
        )
        bits = [*(bits[: plan.level] - bits[plan.level] + coarse[0]), *coarse]
        cells = [plan.grid.spacing[0] * 2.0**across.halvings for _, across in plan.model.pyramid.axes]
        rows = zip(cells, nodes.tolist(), bits, strict=True)
        return [
            {"cell": cell, "nodes": count, "bytes": BYTES_PER_NODE * count, "bits": float(b)} for cell, count, b in rows
        ][::-1]

    def sources(self) -> list[dict[str, Any]]:
        merged: dict[str, dict[str, Any]] = {}
        for source in (source for header in self.headers for source in header["sources"]):
            before = merged.get(source["name"], {"measurements": 0, "set_aside": 0})
            merged[source["name"]] = source | {key: before[key] + source[key] for key in ("measurements", "set_aside")}
        return list(merged.values())

    def _parts(self) -> Iterator[tuple[Tile, dict[str, Any], dict[str, np.ndarray]]]:
        for tile in self._job.plan.tiles():
            header, arrays = read_arrays(self._job.solved(tile), skip=("mean", "variance"))
            if header:
                yield tile, header, arrays

    def _place(self, pyramid: Pyramid) -> IntArray:
        """Where the coarse nodes of a tile's pyramid are in the scene's."""
        return np.append(shared_nodes(pyramid.above(self._job.plan.level), self._pyramid)[1], self._pyramid.size - 1)
