"""Likelihood models: data in, evidence out."""

from typing import TYPE_CHECKING, Any

from surfrec._lazy import find_public_name

if TYPE_CHECKING:
    from surfrec.cameras._depth import Depth
    from surfrec.cameras._focus_stack import FocusStack
    from surfrec.cameras._heights import Heights
    from surfrec.cameras._multiview import MultiView
    from surfrec.cameras._normals import Normals
    from surfrec.cameras._photometric import Photometric
    from surfrec.cameras._points import Points
    from surfrec.cameras._relative_depth import RelativeDepth
    from surfrec.cameras._satellite import Satellite
    from surfrec.cameras._shading import Shading
    from surfrec.cameras._stereo import Stereo
    from surfrec.cameras.lighting.directions.chrome import lights_from_ball
    from surfrec.cameras.stereo.calibration import StereoCalibration, StereoRig

__all__ = [
    "Depth",
    "FocusStack",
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
    "_depth": ["Depth"],
    "_focus_stack": ["FocusStack"],
    "_heights": ["Heights"],
    "_multiview": ["MultiView"],
    "_normals": ["Normals"],
    "_photometric": ["Photometric"],
    "_points": ["Points"],
    "_relative_depth": ["RelativeDepth"],
    "_satellite": ["Satellite"],
    "_shading": ["Shading"],
    "_stereo": ["Stereo"],
    "stereo.calibration": ["StereoCalibration", "StereoRig"],
    "lighting.directions.chrome": ["lights_from_ball"],
}


def __getattr__(name: str) -> Any:
    return find_public_name(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
