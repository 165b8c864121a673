"""The commands. Each is a few lines over the readers and the objects that Python users have too."""
