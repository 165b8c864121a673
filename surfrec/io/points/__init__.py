"""Scattered heights, in any format."""
