"""Where the lights are: from a ball or from shading, and whether stated ones fit."""
