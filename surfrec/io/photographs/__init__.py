"""From a folder of photographs to posed ones: their tags, structure from motion, and control."""
