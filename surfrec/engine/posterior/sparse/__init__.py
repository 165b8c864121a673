"""The posterior on the pyramid, by the sparse solver. It takes any data."""
