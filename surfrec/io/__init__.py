"""Your files as cameras. Each reader returns the camera that its command uses, and takes that command's options.

Results are written by `Surface.save` and `Surface.export`, and opened by `surfrec.load`. The examples here read
the folder `examples`, which `python samples/make_inputs.py` writes.
"""

from typing import TYPE_CHECKING, Any

from surfrec._lazy import find_public_name

if TYPE_CHECKING:
    from surfrec.io.images.focus import read_focus
    from surfrec.io.images.normal_maps import read_normals
    from surfrec.io.images.photometric import read_photometric
    from surfrec.io.images.satellite import read_satellite
    from surfrec.io.images.shading import read_shading
    from surfrec.io.images.stereo import read_stereo
    from surfrec.io.maps.heights import read_heights
    from surfrec.io.maps.regions import read_region
    from surfrec.io.maps.strips import read_strip
    from surfrec.io.photographs.multiview import read_multiview
    from surfrec.io.poses.depth_frames import read_depth
    from surfrec.io.references import read_reference
    from surfrec.io.results.loading import read_grid
    from surfrec.io.results.scans import write_scan
    from surfrec.io.surveys import read_surveys

__all__ = [
    "read_depth",
    "read_focus",
    "read_grid",
    "read_heights",
    "read_multiview",
    "read_normals",
    "read_photometric",
    "read_reference",
    "read_region",
    "read_satellite",
    "read_shading",
    "read_stereo",
    "read_strip",
    "read_surveys",
    "write_scan",
]

_HOMES = {
    "images.focus": ["read_focus"],
    "images.normal_maps": ["read_normals"],
    "images.photometric": ["read_photometric"],
    "images.satellite": ["read_satellite"],
    "images.shading": ["read_shading"],
    "images.stereo": ["read_stereo"],
    "maps.heights": ["read_heights"],
    "maps.regions": ["read_region"],
    "maps.strips": ["read_strip"],
    "poses.depth_frames": ["read_depth"],
    "photographs.multiview": ["read_multiview"],
    "references": ["read_reference"],
    "results.loading": ["read_grid"],
    "results.scans": ["write_scan"],
    "surveys": ["read_surveys"],
}


def __getattr__(name: str) -> Any:
    return find_public_name(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
