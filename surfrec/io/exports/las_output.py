"""The headers and the points of the LAS and LAZ files that are written."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.geometry.map_frame import MapFrame

SURFACE_FIELDS = {"sigma": (np.float32, "standard deviation"), "inferred": (np.uint8, "1 where nothing was measured")}


def new_header(lowest: FloatArray, highest: FloatArray, frame: MapFrame, *, has_colours: bool = False) -> Any:
    """Return a header of LAS 1.4 whose whole numbers span the points between two corners as finely as they can."""
    import laspy

    header: Any = laspy.LasHeader(version="1.4", point_format=7 if has_colours else 6)
    header.offsets, header.scales = lowest, 10 ** np.ceil(np.log10((highest - lowest).clip(1e-9) / 2e9))
    header.global_encoding.wkt = True  # which these point formats require
    state_crs(header, frame)
    return header


def state_crs(header: Any, frame: MapFrame) -> None:
    import laspy

    if crs := frame.stating_unit():
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(crs))
        header.global_encoding.wkt = header.version.minor >= 4


def add_fields(header: Any, fields: Mapping[str, tuple[type, str]]) -> None:
    """Give each point more values, by name, each with its type and a description."""
    import laspy

    new = {name: field for name, field in fields.items() if name not in header.point_format.dimension_names}
    header.add_extra_dims([laspy.ExtraBytesParams(name, *field) for name, field in new.items()])
    for extra in header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs:  # laspy would state a wrong range
        extra.options &= ~(extra.MIN_BIT_MASK | extra.MAX_BIT_MASK)


def single_returns(points: FloatArray, header: Any) -> Any:
    import laspy

    cloud: Any = laspy.ScaleAwarePointRecord.zeros(len(points), header=header)
    cloud.x, cloud.y, cloud.z = points.T
    cloud.return_number = cloud.number_of_returns = np.ones(len(points), np.uint8)
    return cloud


def surface_points(
    points: FloatArray, sigma: FloatArray, is_inferred: BoolArray, colours: np.ndarray | None, header: Any
) -> Any:
    """Return points with the `SURFACE_FIELDS`, and any bytes of colour. LAS calls an inferred one synthetic."""
    cloud = single_returns(points, header)
    cloud.sigma = sigma
    cloud.synthetic = cloud.inferred = is_inferred.astype(np.uint8)
    if colours is not None:
        cloud.red, cloud.green, cloud.blue = colours[:, :3].T * np.uint16(257)
    return cloud
