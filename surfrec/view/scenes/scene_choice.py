"""Which of a result's shapes is shown."""

from pathlib import Path

from surfrec.engine.posterior.belief import Belief
from surfrec.io.results.result_maps import Maps
from surfrec.io.results.solid_result import has_solid, load_mesh
from surfrec.solids.mesh import SolidMesh
from surfrec.view.scenes.map_scene import MapScene
from surfrec.view.scenes.scene import Scene
from surfrec.view.scenes.solid_scene import SolidScene

Shown = Belief | SolidMesh | Path  # a folder stands for its height field


def solid_or_field(folder: Path, shape: str = "auto") -> SolidMesh | Path:
    """Return a folder's solid if it has one or `shape` asks for it, and else the folder, for its height field."""
    return load_mesh(folder) if shape == "solid" or (shape == "auto" and has_solid(folder)) else folder


def scene_of(result: Shown, most_cells: float) -> Scene:
    if isinstance(result, SolidMesh):
        return SolidScene(result)
    return MapScene(maps_of(result, most_cells))


def maps_of(result: Belief | Path, most_cells: float) -> Maps:
    return Maps.of(result, most_cells) if isinstance(result, Belief) else Maps.read(result, most_cells)
