"""Write the maps that follow from a result, a window at a time, so that one of any size takes little memory."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import in_steps
from surfrec.derive import chance_above
from surfrec.derive.contour_lines import levels_between, trace_contours
from surfrec.derive.terrain_attributes import attributes_in_windows, derivatives_on, require_map
from surfrec.exceptions import InputError, option, warn
from surfrec.io.exports.contour_files import write_contours
from surfrec.io.files import about
from surfrec.io.rasters.gdal import BLOCK, cloud_optimise, writing_plain
from surfrec.io.results.folder import read_field_summary, replacing_file
from surfrec.io.results.result_maps import Maps, grid_of_result
from surfrec.io.results.surface_result import belief_from, read_stored
from surfrec.windows import Window, equal_blocks

Rasters = Iterable[tuple[Window, Mapping[str, FloatArray]]]

_SIDE, _STRIDE = 4 * BLOCK, 8  # cells: of a window, and between those that give the usual sigma


class DerivedMaps:
    """Each method writes some files into a `folder`, and returns their names. `relative` takes `shape_sigma`."""

    def __init__(self, result: Path, folder: Path, *, relative: bool) -> None:
        summary, self._grid = read_field_summary(result), grid_of_result(result)
        with about(result):
            require_map(self._grid)
            if summary["quantity"] != "height":
                raise InputError("it holds disparities, and no heights. Run it again with a calibration.")
        self._result, self._folder, self._has_shape_sigma = result, folder, "shape_sigma" in summary["rasters"]
        self._sigma_name = "shape_sigma" if relative and self._has_shape_sigma else "sigma"
        self._windows = [block.core for block in equal_blocks(self._grid.shape, _SIDE)]

    def levels(self, interval: float | None) -> FloatArray:
        blocks = (self._heights(window) for window in self._windows)
        ends = [(np.nanmin(each), np.nanmax(each)) for each in blocks if np.isfinite(each).any()]
        if not ends:
            raise InputError(
                f"{self._result}: it is blank everywhere. Make it again with a higher {option('max_sigma')}."
            )
        return levels_between(float(np.min(ends)), float(np.max(ends)), interval)

    def attributes(self, names: Collection[str], samples: int, memory: float) -> list[str]:
        found = attributes_in_windows(belief_from(read_stored(self._result), memory), self._heights, names, samples)
        rasters = (
            (
                window,
                {name + part: raster for name in names for part, raster in zip(("", "_sigma"), own[name], strict=True)},
            )
            for window, own in found
        )
        per_unit = self._grid.unit and f"1/{self._grid.unit}"
        return self._write(rasters, lambda name: per_unit if name.startswith("curvature") else "degree")

    def hillshade(self, azimuth: float, elevation: float) -> list[str]:
        shaded = (
            (each, derivatives_on(self._grid, self._heights, each).hillshade(azimuth, elevation))
            for each in self._windows
        )
        return self._write((window, {"hillshade": shade}) for window, shade in shaded)

    def probabilities(self, levels: Collection[float]) -> list[str]:
        def on(window: Window) -> dict[str, FloatArray]:
            heights, sigma = self._heights(window), self._sigma(window)
            return {f"probability_above_{level:.10g}": chance_above(heights, sigma, level) for level in levels}

        return self._write((window, on(window)) for window in self._windows)

    def contours(self, levels: FloatArray) -> list[str]:
        contours = trace_contours(self._grid, self._heights, self._sigma, levels)
        if not contours:
            warn(f"{self._result}: no contour crosses it. Choose a smaller {option('interval')}.")
        elif len(levels) > 1:
            self._warn_of_wide_bands(levels[1] - levels[0])
        names = ["contours.gpkg", "contours.dxf"]
        in_steps("writing contours", lambda name: write_contours(self._folder / name, contours, self._grid), names, 1)
        return names

    def _warn_of_wide_bands(self, interval: float) -> None:
        sampled = np.concatenate([self._sigma(window)[::_STRIDE, ::_STRIDE].ravel() for window in self._windows])
        sigma = np.nanmedian(sampled) if np.isfinite(sampled).any() else 0
        if 1.96 * sigma > interval:
            remedy = f"{option('relative', True)} leaves out the error of the whole map's height and tilt"
            is_absolute = self._has_shape_sigma and self._sigma_name == "sigma"
            warn(
                f"sigma is about {sigma:.2g}, so the bands of contours {interval:g} apart overlap. "
                f"{remedy if is_absolute else 'A wider interval would suit these data'}."
            )

    def _heights(self, window: Window) -> FloatArray:
        return Maps.read_window(self._result, window, names=["height"]).values

    def _sigma(self, window: Window) -> FloatArray:
        return Maps.read_window(self._result, window, names=[self._sigma_name]).rasters[self._sigma_name]

    def _write(self, rasters: Rasters, unit_of: Callable[[str], str | None] = lambda _: None) -> list[str]:
        with ExitStack() as drafts:
            files, paths = {}, {}
            with ExitStack() as stack:
                for window, own in rasters:
                    for name, raster in own.items():
                        if name not in files:
                            paths[name] = drafts.enter_context(replacing_file(self._folder / f"{name}.tif"))
                            plain = paths[name].with_name("plain.tif")
                            files[name] = stack.enter_context(
                                writing_plain(plain, self._grid, "float32", 1, unit_of(name))
                            )
                        files[name].write(
                            raster.astype(np.float32), 1, window=tuple((span.start, span.stop) for span in window)
                        )
            in_steps("compressing", lambda path: cloud_optimise(path.with_name("plain.tif"), path), paths.values())
        return [path.name for path in paths.values()]
