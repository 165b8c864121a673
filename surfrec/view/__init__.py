"""See a surface and its uncertainty. pyvista and matplotlib are imported on first use."""

from surfrec.view.entry import show

__all__ = ["show"]
