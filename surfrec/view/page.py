"""An interactive 3D page, by pyvista's trame exporter."""

from importlib.util import find_spec
from pathlib import Path

from surfrec.errors import InputError
from surfrec.io.results.folder import replacing_file
from surfrec.view.graphics import NO_OPENGL, can_draw, new_plotter
from surfrec.view.scenes.scene import Scene

PAGE_CELLS = 250_000


def write_page(scene: Scene, path: Path) -> None:
    """The surface, beside the same surface coloured by sigma."""
    if not find_spec("trame_vtk"):
        raise InputError(f"{path}: the 3D page needs trame. Install it with `pip install 'pyvista[jupyter]'`.")
    if not can_draw():
        raise InputError(f"VTK cannot draw here. {NO_OPENGL}")

    plotter, mesh = new_plotter(off_screen=True), scene.mesh()
    for side, layer in zip((-1, 1), (scene.layers[0], "sigma"), strict=True):
        scene.paint(plotter, mesh.translate((0.55 * side, 0, 0)), layer, name=layer)
    scene.light(plotter)
    scene.aim(plotter, 1.4, fill=0.42)
    with replacing_file(path) as draft:
        getattr(plotter, "trame", plotter).export_html(draft)  # it moved there in PyVista 0.49
    plotter.close()
