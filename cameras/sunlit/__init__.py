"""Terrain under the sun: its brightness, and how images of it were exposed."""
