"""The parts of the satellite camera: images with their models, tie points, pointing, and heights block by block."""
