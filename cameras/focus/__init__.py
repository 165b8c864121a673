"""The parts of the focus-stack camera: alignment, sharpness, and the peak of each pixel's curve."""
