"""Photographs, with their lights and their calibration."""
