"""What the unknowns are: a pyramid of splines, its power in each octave, its cuts and its tiles."""
