"""Camera and stereo-rig calibrations, as the usual programs write them."""
