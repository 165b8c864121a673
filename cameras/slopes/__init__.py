"""From normals to a surface: steps, jumps, and the doubt in both."""
