"""Scenes that are larger than memory. docs/scale.md explains the method."""
