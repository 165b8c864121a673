"""Depth-map fusion into a truncated signed distance field (TSDF) on sparse voxel blocks."""
