"""Shape from light: photometric stereo, normal integration, and shape from shading and shadows."""
