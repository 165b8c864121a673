"""Formats in and out. Private: users reach them through `surfrec.load`, `Surface.save` and the commands."""
