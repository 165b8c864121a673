"""Ground filtering: tell the returns on the ground from those on what stands on it."""
