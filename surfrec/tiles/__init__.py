"""Scenes that are larger than memory, by overlapping domain decomposition with one coarse level.

`plan.py` and `layout.py` cut the scene. `job.py` and `scheduler.py` run the tiles. `coarse_solve.py` joins them,
`mosaic.py` writes the rasters, `store.py` keeps the tiles, and `tiled_posterior.py` answers later questions.
docs/scale.md explains the method.
"""
