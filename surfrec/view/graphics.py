"""Whether VTK can draw. Without OpenGL it crashes instead of raising, so it is tried in another process."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

import surfrec

NO_OPENGL = "3D pictures need OpenGL. On Debian or Ubuntu: apt install libegl1 libgl1-mesa-dri (or libosmesa6)"


def start_python(code: str, *arguments: object) -> "subprocess.Popen[bytes]":
    """Run code in a silent child that finds this very package, and leaves no core file if it crashes."""
    quiet = "import resource; resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); " if os.name == "posix" else ""
    home = "import sys; sys.path.append(sys.argv.pop(1)); "
    command = [sys.executable, "-P", "-c", quiet + home + code, Path(surfrec.__file__).parents[1], *arguments]
    return subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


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
