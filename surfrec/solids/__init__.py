"""Whole objects and rooms. Depth maps add to sparse voxels (`fusing`), from which a mesh is found (`meshing`)."""
