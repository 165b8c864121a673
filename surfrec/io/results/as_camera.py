"""A result as a camera for another one: its measured cells, with the systematic errors that its sigma holds."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras import Heights
from surfrec.engine.knowledge.error_groups import Role, cell_weights
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.error_model import PLANE, Field, Mode, SourceError, Term, Terms, as_terms, in_other_unit
from surfrec.exceptions import InputError
from surfrec.geometry.units import conversion
from surfrec.grid import frame_of, in_frame
from surfrec.io.read_notes import tell
from surfrec.io.results.folder import SUMMARY, read_field_summary
from surfrec.io.results.result_maps import Maps, grid_of_result
from surfrec.io.results.surface_npz import STORE
from surfrec.io.results.surface_result import read_stored
from surfrec.windows import Window, overlap_of, relative_to

Rasters = dict[str, FloatArray]
_VALUES, _NOISE, _FIELD = "values", "noise", "field"


def is_result(path: Path) -> bool:
    return (path / SUMMARY).exists()


class ResultHeights(Heights):
    """Its rasters stay in their files. `unit` is the one that they are converted to, and `error` adds to its own."""

    def __init__(self, folder: Path, unit: str | None, noise: float | None, offset: bool, error: Terms) -> None:
        summary, grid = read_field_summary(folder), grid_of_result(folder)
        if summary["quantity"] == "disparity":
            raise InputError(f"{folder}: it holds disparities, and no heights. Run it again with a calibration.")
        stored = _StoredResult(folder, summary, conversion(grid.unit, unit))
        tell(folder, "result", "the measured cells, with their errors", frame_of(grid))
        grid = in_frame(grid, frame_of(grid).with_unit(unit or grid.unit))
        values, noises = _Layer(stored, _VALUES), _Layer(stored, _NOISE) if noise is None else noise
        errors = [*stored.terms(), *as_terms(error)]
        super().__init__(values, grid, noises, estimate_offset=offset, name=folder.resolve().name, error=errors or None)
        sources = summary.get("sources", [])
        notes: dict[str, Any] = {"made_of": [source["digest"] for source in sources]}
        if scale_sigmas := [source["scale_sigma"] for source in sources if "scale_sigma" in source]:
            notes["scale_sigma"] = min(scale_sigmas)  # for the distances that are measured on it
        self._options["notes"] = notes


class _StoredResult:
    """The rasters of a result and of its errors, a window at a time.

    Nothing is solved again, so where sources corrected each other, each mode has the sigma that the summary gives it.
    Those leave out how the errors go together, and are shrunk where their sum exceeds a cell's sigma.
    """

    def __init__(self, folder: Path, summary: Mapping[str, Any], factor: float) -> None:
        self._folder, self._quantity, self._factor = folder, summary["quantity"], factor
        self.grid, self._reports = grid_of_result(folder), summary.get("errors", [])
        has_terms = (folder / STORE).exists() and self.grid.view is None
        self._stored = read_stored(folder) if has_terms else None
        self._groups = self._stored.groups if self._stored else ()
        self._lone = self._groups[0] if self._groups and self._groups[0].role == Role.ALONE else None
        self.on = lru_cache(1)(self._on)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return _StoredResult, (self._folder, {"quantity": self._quantity, "errors": self._reports}, self._factor)

    def terms(self) -> list[Term]:
        if not self._groups:
            return []
        with_field = max(self._groups, key=lambda group: (group.holds_prior, group.has_field))
        owners = self._lone.owners if self._lone else {}
        terms: list[Term] = [Field(_Layer(self, _FIELD), with_field.field_length)]
        terms += [Mode(key, _Layer(self, key), owner=owners.get(key)) for key, *_ in self._modes()]
        if self._lone:  # its plane and its place stay what they are, so that other data can find them
            shift = float(np.sqrt(self._lone.moved_covariance.diagonal().max()))
            own = SourceError(offset=self._lone.prior.offset, tilt=self._lone.prior.tilt, shift=shift)
            terms.append(in_other_unit(own, self._factor))
        return terms

    def _modes(self) -> Iterator[tuple[str, int, str, float]]:
        """Give each mode's key among the rasters, its group, its name there, and its sigma."""
        for index, group in enumerate(self._groups):
            found = self._reports[index]["modes"] if index < len(self._reports) else {}
            for name, sigma in group.mode_sigmas().items():
                if sigma and not (self._lone and name in PLANE):
                    key = name if self._lone else f"mode_{index + 1}_{name}"
                    yield key, index, name, found.get(name, {"sigma": sigma})["sigma"]

    def _on(self, top: int, bottom: int, left: int, right: int) -> Rasters:
        window = np.s_[top:bottom, left:right]
        maps = Maps.read_window(self._folder, window, names=["sigma"])
        sigma, rasters = maps.sigma, self._errors_on(window) if self._groups else {}
        noise, kept = np.minimum(rasters.pop(_NOISE, sigma), sigma), np.ones((), np.float32)
        if rasters and not self._lone:
            total = np.sqrt(sum(each**2 for each in rasters.values()))
            kept = np.nan_to_num(np.minimum(np.divide(sigma, total, out=np.ones_like(total), where=total > 0), 1))
        for raster in rasters.values():  # in place, as a flight has a dozen of them
            raster *= kept * self._factor
        return rasters | {_NOISE: noise.astype(float) * self._factor}

    def values_on(self, window: Window) -> FloatArray:
        maps = Maps.read_window(self._folder, window, names=[self._quantity, "support"])
        return np.where(maps.rasters["support"] > 0, maps.values.astype(float), np.nan) * self._factor

    def _errors_on(self, window: Window) -> Rasters:
        shape = [span.stop - span.start for span in window]
        rasters = {key: np.zeros(shape, np.float32) for key in (_NOISE, _FIELD, *(key for key, *_ in self._modes()))}
        for knowledge, core, own in self._parts_on(window):
            for key, raster in self._errors_in(knowledge).items():
                rasters[key][relative_to(core, window)] = raster[relative_to(core, own)]
        return rasters

    def _parts_on(self, window: Window) -> Iterator[tuple[Knowledge, Window, Window]]:
        """Give the knowledge of each part, the cells of the window that it gives, and those that it covers."""
        stored = self._stored
        if isinstance(stored, Knowledge):
            yield stored, window, np.s_[0 : self.grid.shape[0], 0 : self.grid.shape[1]]
        elif stored is not None:
            for tile in stored.tiling.tiles():
                if (core := overlap_of(tile.core, window)) and (knowledge := stored.knowledge_of(tile)):
                    yield knowledge, core, tile.window

    def _errors_in(self, knowledge: Knowledge) -> Rasters:
        grid, pyramid, groups = knowledge.grid, knowledge.model.pyramid, knowledge.groups
        weights = [cell_weights(data, pyramid) for data in knowledge.all_data]
        total = np.sum(weights, axis=0).clip(1e-300)
        fractions = [1.0] if self._lone else [each / total for each in weights[1:]]
        variance = sum(fraction**2 * group.field_variance() for fraction, group in zip(fractions, groups, strict=True))
        rasters = {_NOISE: np.minimum(total**-0.5, 1e30), _FIELD: np.sqrt(np.broadcast_to(variance, grid.shape))}
        shapes = [group.mode_shapes(grid, pyramid) for group in groups]
        for key, index, name, sigma in self._modes():
            rasters[key] = fractions[index] * sigma * pyramid.level(shapes[index][name], 0)
        return rasters


class _Layer:
    """One of those rasters, as `Heights` reads it a window at a time."""

    def __init__(self, result: _StoredResult, name: str) -> None:
        self._result, self._name, self.shape = result, name, result.grid.shape

    def __getitem__(self, window: Window) -> FloatArray:
        (top, bottom, _), (left, right, _) = (span.indices(size) for span, size in zip(window, self.shape, strict=True))
        if self._name == _VALUES:  # which are read far sooner than the errors
            return self._result.values_on(np.s_[top:bottom, left:right])
        return self._result.on(top, bottom, left, right)[self._name]

    def reads_windows(self) -> None: ...
