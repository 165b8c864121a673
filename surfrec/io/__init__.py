"""Your files as cameras. Each reader returns the camera that its command uses, and takes that command's options.

Results are written by `Surface.save` and `Surface.export`, and opened by `surfrec.load`. The examples here read
the folder `examples`, which `surfrec examples` writes.
"""

from typing import TYPE_CHECKING, Any

from surfrec._lazy import find_public_name

if TYPE_CHECKING:
    from surfrec.io.exports.contour_files import write_contours
    from surfrec.io.exports.volume_tables import write_volumes
    from surfrec.io.images.focus_files import read_focus
    from surfrec.io.images.normal_maps import read_normals
    from surfrec.io.images.photometric_files import read_photometric
    from surfrec.io.images.satellite_files import read_satellite
    from surfrec.io.images.shading_files import read_shading
    from surfrec.io.images.stereo_files import read_stereo
    from surfrec.io.maps.ground_files import read_ground, write_ground
    from surfrec.io.maps.height_files import read_heights
    from surfrec.io.maps.polygons import read_region, read_regions
    from surfrec.io.maps.strips import read_strip
    from surfrec.io.maps.surveys import read_surveys
    from surfrec.io.photographs.multiview_files import read_multiview
    from surfrec.io.poses.depth_frames import read_depth
    from surfrec.io.references import read_reference
    from surfrec.io.results.orthophoto_file import write_orthophoto
    from surfrec.io.results.scan_result import write_scan
    from surfrec.io.results.surface_result import read_grid

__all__ = [
    "read_depth",
    "read_focus",
    "read_grid",
    "read_ground",
    "read_heights",
    "read_multiview",
    "read_normals",
    "read_photometric",
    "read_reference",
    "read_region",
    "read_regions",
    "read_satellite",
    "read_shading",
    "read_stereo",
    "read_strip",
    "read_surveys",
    "write_contours",
    "write_ground",
    "write_orthophoto",
    "write_scan",
    "write_volumes",
]

_HOMES = {
    "exports.contour_files": ["write_contours"],
    "exports.volume_tables": ["write_volumes"],
    "images.focus_files": ["read_focus"],
    "images.normal_maps": ["read_normals"],
    "images.photometric_files": ["read_photometric"],
    "images.satellite_files": ["read_satellite"],
    "images.shading_files": ["read_shading"],
    "images.stereo_files": ["read_stereo"],
    "maps.ground_files": ["read_ground", "write_ground"],
    "maps.height_files": ["read_heights"],
    "maps.polygons": ["read_region", "read_regions"],
    "maps.strips": ["read_strip"],
    "poses.depth_frames": ["read_depth"],
    "photographs.multiview_files": ["read_multiview"],
    "references": ["read_reference"],
    "results.surface_result": ["read_grid"],
    "results.orthophoto_file": ["write_orthophoto"],
    "results.scan_result": ["write_scan"],
    "maps.surveys": ["read_surveys"],
}


def __getattr__(name: str) -> Any:
    return find_public_name(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
