"""From photographs under many lamps to normals."""
