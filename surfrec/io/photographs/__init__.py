"""From a folder of photographs to posed ones: EXIF tags, structure from motion, and ground control."""
