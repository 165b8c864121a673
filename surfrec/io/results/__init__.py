"""The result folder, in and out."""
