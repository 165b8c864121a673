"""Likelihood models: data in, evidence out."""

from surfrec.cameras._heights import Heights
from surfrec.cameras._points import Points
from surfrec.cameras._stereo import Stereo, StereoCalibration

__all__ = ["Heights", "Points", "Stereo", "StereoCalibration"]
