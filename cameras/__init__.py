"""Likelihood models: data in, evidence out."""

from typing import TYPE_CHECKING, Any

from surfrec._lazy import find_public_name

if TYPE_CHECKING:
    from surfrec.cameras.depth import Depth
    from surfrec.cameras.focus import FocusStack
    from surfrec.cameras.ground import Ground
    from surfrec.cameras.heights import Heights
    from surfrec.cameras.multiview import MultiView
    from surfrec.cameras.mvs.rectification import StereoCalibration, StereoRig
    from surfrec.cameras.normals import Normals
    from surfrec.cameras.photometric import Photometric
    from surfrec.cameras.points import Points
    from surfrec.cameras.reflectance.mirror_ball import lights_from_ball
    from surfrec.cameras.relative_depth import RelativeDepth
    from surfrec.cameras.satellite import Satellite
    from surfrec.cameras.shading import Shading
    from surfrec.cameras.stereo import Stereo

__all__ = [
    "Depth",
    "FocusStack",
    "Ground",
    "Heights",
    "MultiView",
    "Normals",
    "Photometric",
    "Points",
    "RelativeDepth",
    "Satellite",
    "Shading",
    "Stereo",
    "StereoCalibration",
    "StereoRig",
    "lights_from_ball",
]

_HOMES = {
    "depth": ["Depth"],
    "focus": ["FocusStack"],
    "ground": ["Ground"],
    "heights": ["Heights"],
    "multiview": ["MultiView"],
    "normals": ["Normals"],
    "photometric": ["Photometric"],
    "points": ["Points"],
    "relative_depth": ["RelativeDepth"],
    "satellite": ["Satellite"],
    "shading": ["Shading"],
    "stereo": ["Stereo"],
    "mvs.rectification": ["StereoCalibration", "StereoRig"],
    "reflectance.mirror_ball": ["lights_from_ball"],
}


def __getattr__(name: str) -> Any:
    return find_public_name(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
