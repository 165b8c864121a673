"""Surface extraction: from the signed distance field to a mesh with a sigma at each vertex."""
