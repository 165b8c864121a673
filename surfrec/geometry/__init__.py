"""Lenses, coordinate reference systems and units."""
