"""The posterior of a scene that is solved tile by tile. docs/scale.md explains the method."""
