"""What the stereo camera is made of, besides the matcher."""
