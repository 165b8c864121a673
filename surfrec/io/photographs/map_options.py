"""What a user asks of a flight's map: another CRS, and a boundary to work within."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.image_block import moved_points, scale_of
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.units import conversion
from surfrec.io.poses.shots import Poses, cross_at, similarity_of_cross

_LOW_GROUND = 2  # the percentile of the tie points' heights at which a photograph's footprint is taken


def checked_map(crs: Any) -> MapFrame:
    """Refuse a CRS in which x, y and z are not lengths of one unit, as the geometry of photographs needs."""
    frame = MapFrame.of_file(crs)
    if not frame.is_on_map or frame.is_in_degrees or frame.is_down:
        raise InputError(
            f"{option('crs')}: {frame.place} is no projected map with heights. Give one such as a UTM zone or a "
            "national grid, and reproject the result if you need degrees."
        )
    if not np.isclose(conversion(frame.unit, frame.ground_unit), 1, rtol=1e-5):
        raise InputError(
            f"{option('crs')}: its positions are in {frame.ground_unit} and its heights in {frame.unit}. Give one with "
            "a single unit, and convert the heights with `surfrec fuse --unit`."
        )
    return frame


class Reprojection(NamedTuple):
    """The similarity that takes a site to another map. Within a few kilometres, conformal maps differ by no more."""

    similarity: FloatArray
    crs: str

    @classmethod
    def between(cls, own_crs: str | None, wanted: Any, middle: FloatArray) -> "Reprojection":
        own, target = MapFrame.of_file(own_crs), checked_map(wanted)
        if not own.is_on_map:
            raise InputError(
                f"{option('crs')}: the poses are on no map. It takes GPS tags or a gcp_list.txt to put them there."
            )
        if target.vertical_part and not own.vertical_part:
            warn(f"the heights name no vertical datum, so they are taken to be above {target.datum} as they are.")
        target = MapFrame.joint([target], [target, own], target.unit)
        x, y, z = cross_at(middle).T
        cross = np.column_stack([*own.positions_in(target, x, y), own.heights_in(target, x, y, z, "the poses")])
        if not np.isfinite(cross).all() or (target.ground_steps(*cross[0, :2]) != 1).any():
            raise InputError(
                f"{option('crs')}: {target.place} is not true to scale at this site, so it would distort heights and "
                "volumes. Give the site's own zone, and reproject the result if you need this one."
            )
        return cls(*similarity_of_cross(middle, cross, target))

    def of_error(self, error: PoseError) -> PoseError:
        scale = scale_of(self.similarity)
        height = error.frame[2, 3]
        notes = {
            name: [self._of_point(each, height, scale) for each in note] if name in ("control", "checkpoints") else note
            for name, note in error.notes.items()
        }
        return replace(error.moved(self.similarity), notes=notes)

    def _of_point(self, record: Mapping[str, Any], usual_height: float, scale: float) -> dict[str, Any]:
        place = moved_points(np.array([record["x"], record["y"], record.get("z", usual_height)]), self.similarity)
        axes = len(record["residual"])
        changed = {name: value for name, value in zip("xyz", place.tolist(), strict=True) if name in record}
        changed["residual"] = (self.similarity[:axes, :axes] @ record["residual"]).tolist()
        sizes = {
            name: np.multiply(record[name], scale).tolist() for name in ("sigma", "survey_sigma") if name in record
        }
        return {**record, **changed, **sizes}


def in_crs(model: Poses, crs: Any) -> Poses:
    """Return a model on another map. Upright poses that name no CRS are taken to be in this one."""
    if model.upright and not model.crs:
        return model._replace(crs=checked_map(crs).crs)
    middle = np.median([shot.camera.centre for shot in model.shots] if model.points is None else model.points, axis=0)
    change = Reprojection.between(model.crs, crs, middle)
    return model.moved(*change)._replace(error=model.error and change.of_error(model.error))


def may_see(
    boundary: Any, cameras: Sequence[Pinhole], shapes: Sequence[tuple[int, ...]], points: FloatArray | None
) -> list[bool]:
    """Tell which photographs may show a part of a polygon on the map. Without tie `points` all may."""
    import shapely

    if points is None:
        return [True] * len(cameras)
    level, found = np.percentile(points[:, 2], _LOW_GROUND), []
    for camera, (rows, columns) in zip(cameras, shapes, strict=True):
        rays = camera.rays([0, columns, columns, 0], [0, 0, rows, rows]) @ camera.pose[:3, :3].T
        if (rays[:, 2] >= 0).any() or camera.centre[2] <= level:  # it sees the horizon
            found.append(True)
            continue
        corners = camera.centre + rays * (level - camera.centre[2]) / rays[:, 2:]
        found.append(boundary.intersects(shapely.multipoints(np.vstack([corners, camera.centre])[:, :2]).convex_hull))
    return found
