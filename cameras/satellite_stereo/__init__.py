"""Satellite stereo: from images with RPC models to a digital surface model (DSM)."""
