"""Whole objects and rooms. Depth maps are fused into sparse voxels (`tsdf`), from which a mesh comes (`extraction`)."""
