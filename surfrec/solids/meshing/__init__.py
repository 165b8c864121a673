"""From what a solid knows to a mesh with sigma."""
