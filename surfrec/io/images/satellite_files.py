"""Satellite images, with the RPC models in their tags or beside them."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, size_text
from surfrec.cameras import Heights, Satellite
from surfrec.exceptions import InputError, warn
from surfrec.grid import Grid
from surfrec.io.files import AnyPath, about, as_path, as_paths
from surfrec.io.maps.height_files import Reading, read_height_file
from surfrec.io.photographs.gcp_files import read_control_points
from surfrec.io.rasters.gdal import opened
from surfrec.io.rasters.raster import without_data
from surfrec.io.read_notes import tell, with_accounts

_HELD_WHOLE = 6_000_000  # values; a smaller image is quicker to hold than to open for each window
_COLOURS = ("red", "green", "blue")


@with_accounts
def read_satellite(
    images: AnyPath | Sequence[AnyPath],
    *,
    start: AnyPath | None = None,
    control: AnyPath | None = None,
    control_noise: float | None = None,
    crs: Any = None,
    grid: Grid | None = None,
    cell: float | None = None,
) -> Satellite:
    """Read satellite images and their RPC models, as `surfrec satellite` does.

    Parameters
    ----------
    images : sequence of paths
        Two or more, with RPCs in their tags, or in an RPB, `_RPC.TXT` or DIMAP file beside each.
    start : path, optional
        An elevation model, which gives the range of heights to search.
    control : path, optional
        Surveyed points.
    control_noise : float, optional
        Their sigma. By default it is that of their file, or 2 cm.
    crs, grid, cell : optional
        As for `cameras.Satellite`.

    Returns
    -------
    Satellite
        Large images stay in their files.

    Examples
    --------
    >>> camera = read_satellite(["examples/fore.tif", "examples/aft.tif"])
    >>> camera.grid.cell
    (2.0, 2.0)
    """
    files = [ImageFile(path) for path in as_paths(images)]
    model = None if start is None else read_height_file(as_path(start), Reading(noise=1.0))
    if not (model is None or isinstance(model, Heights)):
        raise InputError(f"{start}: the start must be a raster with north up. Make one with `surfrec fuse`.")
    names = [file.path.name for file in files]
    return Satellite(
        [file[:, :] if file.is_small else file for file in files],
        [file.model for file in files],
        start=model,
        control=None if control is None else read_control_points(as_path(control), control_noise),
        grid=grid,
        cell=cell,
        crs=crs,
        names=names
        if len(set(names)) == len(names)
        else [f"{file.path.parent.name}/{file.path.name}" for file in files],
    )


class ImageFile:
    """An image that stays in its file. A window of it is red, green and blue, or else the mean of all bands."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()  # a cluster's workers have other working folders
        with about(path), opened(path) as file:
            self.shape: tuple[int, int] = file.shape
            self.model: dict[str, str] = file.tags(ns="RPC")
            if not self.model:
                raise InputError(_why_no_model(is_projected=bool(file.crs)))
            self.model = _in_chip(self.model, file.tags())
            _warn_of_another_size(path, self.model, self.shape)
            if not file.count or file.dtypes[0].startswith("complex"):
                raise InputError("it holds no bands of brightness. Radar images cannot be used.")
            kinds = dict(zip(file.indexes, (each.name for each in file.colorinterp), strict=True))
            colours = [index for colour in _COLOURS for index, kind in kinds.items() if kind == colour]
            self._bands = colours if len(colours) == 3 else [index for index in kinds if kinds[index] != "alpha"]
        self.is_small = self.shape[0] * self.shape[1] * len(self._bands) <= _HELD_WHOLE
        bands = f"band{'s' * (len(self._bands) > 1)} {', '.join(map(str, self._bands))}"
        tell(path, "satellite image with RPCs", f"{size_text(self.shape)} pixels, {bands}")

    def reads_windows(self) -> None:
        """Marks this as `Windowed`."""

    def __getitem__(self, window: tuple[slice, slice]) -> FloatArray:
        part = {"window": tuple(span.indices(size)[:2] for span, size in zip(window, self.shape, strict=True))}
        with opened(self.path) as file:
            bands = file.read(self._bands, out_dtype=np.float32, **part)
            is_missing = [without_data(file, *band, part) for band in zip(self._bands, bands, strict=True)]
        bands[:, np.all(is_missing, axis=0) | ~np.isfinite(bands).all(axis=0)] = np.nan
        return np.moveaxis(bands, 0, -1) if len(bands) == 3 else bands.mean(axis=0)


def _in_chip(model: dict[str, str], tags: dict[str, str]) -> dict[str, str]:
    """A NITF chip keeps its full image's model, and its ICHIPB tells where its four corners lie in that."""
    if "ICHIP_FI_ROW_11" not in tags:
        return model
    moved = dict(model)
    for axis, name in (("ROW", "LINE"), ("COL", "SAMP")):
        own, full = (
            np.array([float(tags[f"ICHIP_{image}_{axis}_{corner}"]) - 0.5 for corner in (11, 12, 21, 22)])
            for image in ("OP", "FI")
        )
        (scale, shift), *_ = np.linalg.lstsq(np.column_stack([full, np.ones(4)]), own)
        if np.abs(scale * full + shift - own).max() > 0.1:
            raise InputError("it is a chip that was turned against its RPC model. Use the full image, or a plain crop.")
        offset, size = (float(model[f"{name}_{part}"].split()[0]) for part in ("OFF", "SCALE"))
        moved |= {f"{name}_OFF": str(scale * offset + shift), f"{name}_SCALE": str(scale * size)}
    return moved


def _warn_of_another_size(path: Path, model: dict[str, str], shape: tuple[int, int]) -> None:
    """A vendor's model has its offsets and its scales both at half the image. A proper crop moves the offsets."""
    with suppress(KeyError, ValueError, IndexError):  # `Rpc` refuses such a model, and says why
        offsets, scales = (
            np.array([float(model[f"{name}_{part}"].split()[0]) for name in ("LINE", "SAMP")])
            for part in ("OFF", "SCALE")
        )
        if np.allclose(offsets, scales, rtol=0.01, atol=2) and not np.allclose(2 * scales, shape, rtol=0.1):
            warn(
                f"{path}: it is {size_text(shape)}, and its RPCs are for an image of about "
                f"{size_text(tuple(round(2 * each) for each in scales))}. Unless it is that one's top left corner, the "
                "heights will be wrong. Crop or resize with gdal_translate, which updates them."
            )


def _why_no_model(*, is_projected: bool) -> str:
    if is_projected:
        return "it has no RPC model, and is projected onto a map. Heights need the vendor's unprojected images."
    return "it has no RPC model that can be read. Put its .RPB, _RPC.TXT or DIMAP files beside it, whole and as named."
