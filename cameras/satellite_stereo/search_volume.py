"""The heights between which the ground is sought, from tie points or from an elevation model."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.heights import Heights
from surfrec.exceptions import InputError
from surfrec.geometry.units import conversion
from surfrec.grid import Grid, frame_of

_UNDER_CLOUDS, _LEAST_GROUND = 300.0, 0.2  # metres of clear air, and the share of the heights that must lie below
_ROOM = 0.25  # of the relief, for peaks and pits that were missed
_PIT, _TOWER = 60.0, 300.0  # metres, that tie points and elevation models may miss
_GEOID = 110.0  # metres, by which a model's sea level may differ from the ellipsoid
_SAMPLES = 32  # along each side of an area, at which a model is read


class Span(NamedTuple):
    """Metres above the ellipsoid. The matcher counts from the `floor`, which keeps its values positive."""

    low: float
    high: float

    @property
    def floor(self) -> float:
        return 2 * self.low - self.high

    @classmethod
    def around(cls, heights: FloatArray, strays: float, below: float = _PIT, above: float = _TOWER) -> "Span":
        """Span the ground among these heights, of which so many percent at each end may be wrong, with some room.

        Ground has no wide empty band of heights. What floats above one is cloud.
        """
        ordered = np.sort(heights)
        is_under_cloud = (np.diff(ordered) > _UNDER_CLOUDS) & (
            np.arange(1, len(ordered)) > _LEAST_GROUND * len(ordered)
        )
        ground = ordered[: is_under_cloud.argmax() + 1] if is_under_cloud.any() else ordered
        low, high = np.percentile(ground, [strays, 100 - strays]).tolist()
        return cls(low - below - _ROOM * (high - low), high + above + _ROOM * (high - low))

    @classmethod
    def of_model(cls, model: Heights, area: Grid) -> "Span | None":
        """Span an elevation model's heights on an area, if it has any there."""
        if not frame_of(model.grid).is_on_map:
            raise InputError(f"{model.name}: it has no CRS, so it cannot be found under the images. Give it one.")
        x, y = model.grid.from_crs(area.crs, *area.outline())
        under = Grid.around(x, y, max(np.ptp(x) / _SAMPLES, np.ptp(y) / _SAMPLES, *model.grid.cell), crs=model.crs)
        heights = model.evidence(under).values * conversion(model.unit, "m")
        return cls.around(heights, 0, _PIT + _GEOID, _TOWER + _GEOID) if len(heights) else None
