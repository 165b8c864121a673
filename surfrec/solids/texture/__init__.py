"""A photographic texture for any mesh, baked from the photographs that a result keeps. `atlas.py` joins the steps."""
