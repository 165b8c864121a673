"""Height fields and solids, ready to be drawn in 3D."""
