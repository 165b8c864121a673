"""Grids of heights or of brightness, in any format."""
