"""Whether VTK can draw. Without OpenGL it crashes instead of raising, so it is tried in another process."""

import os
import sys
from functools import cache
from typing import Any

from surfrec._threads import start_python

NO_OPENGL = (
    "The window and its screenshots need OpenGL, though report.html does not. "
    "On Debian or Ubuntu: apt install libegl1 libgl1-mesa-dri (or libosmesa6)"
)


@cache
def can_draw() -> bool:
    code = "import pyvista; p = pyvista.Plotter(off_screen=True); p.add_mesh(pyvista.Cube()); p.screenshot()"
    return start_python(code).wait() == 0


def new_plotter(**options: Any) -> Any:
    """VTK tries each kind of window in turn, and complains of every one that fails, though the next one works."""
    import pyvista
    from vtkmodules.vtkCommonCore import vtkObject

    was_on = vtkObject.GetGlobalWarningDisplay()
    vtkObject.GlobalWarningDisplayOff()
    try:
        return pyvista.Plotter(**options)
    finally:
        vtkObject.SetGlobalWarningDisplay(was_on)


def has_display() -> bool:
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def in_notebook() -> bool:
    return "ipykernel" in sys.modules
