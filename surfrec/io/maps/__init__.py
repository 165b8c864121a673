"""Files of heights on a map: rasters, scans, points and polygons."""
