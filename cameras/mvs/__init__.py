"""Dense matching and multi-view stereo (MVS): from images to depth maps, and from depth maps to a surface model."""
