"""Stereo calibrations, as the usual programs write them."""
