"""Likelihood models: data in, evidence out."""

from surfrec.cameras._depth import Depth
from surfrec.cameras._heights import Heights
from surfrec.cameras._multiview import MultiView
from surfrec.cameras._normals import Normals
from surfrec.cameras._photometric import Photometric
from surfrec.cameras._points import Points
from surfrec.cameras._shading import Shading
from surfrec.cameras._stereo import Stereo, StereoCalibration
from surfrec.cameras.lighting.chrome import lights_from_ball

__all__ = [
    "Depth",
    "Heights",
    "MultiView",
    "Normals",
    "Photometric",
    "Points",
    "Shading",
    "Stereo",
    "StereoCalibration",
    "lights_from_ball",
]
