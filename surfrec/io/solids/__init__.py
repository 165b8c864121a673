"""Solids in files: stored, exported, and beside a reference."""
