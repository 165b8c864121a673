"""Put poses on the map, adjust them to tags and control, and say how wrong they may still be."""
