"""What the viewer shows: a surface, a solid or a result folder, with its epochs and its samples."""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.io.results.result_maps import Maps
from surfrec.reconstruction import Reconstruction
from surfrec.solids.texture.atlas import MAX_SIDE, Texture
from surfrec.view.scenes.map_scene import MapScene
from surfrec.view.scenes.scene import Samples, Scene

_CELLS = 500_000  # more would make the window lag
_TEXTURED_VERTICES = 200_000
_SAMPLES = 4


class Subject:
    def __init__(self, result: Reconstruction, memory: float = 3.0) -> None:
        self._source, self._memory = result, memory
        self.scene: Scene = result.scene(_CELLS)
        self.epochs = result.epochs()
        self._mean, self._sigma = self.scene.values, self.scene.sigma

    def show_epoch(self, index: int) -> None:
        assert isinstance(self.scene, MapScene)
        self.scene.maps = Maps.read(self.epochs[index], _CELLS)

    def sample(self, phase: float) -> FloatArray:
        """A loop through the posterior, from 0 to 1. Every frame is itself a true sample, as cos² + sin² = 1."""
        first, fraction = divmod(phase * _SAMPLES, 1)
        here, there = (self.samples.errors[int(first + k) % _SAMPLES] for k in (0, 1))
        return self._mean + self._sigma * (np.cos(fraction * np.pi / 2) * here + np.sin(fraction * np.pi / 2) * there)

    @cached_property
    def textured(self) -> Texture | None:
        """Any photographs on a lighter mesh, whose `vertices` are the scene's own."""
        if not self.scene.has_photographs:
            return None
        faces, kept = self.scene.simplified(_TEXTURED_VERTICES)
        texture = self.scene.texture_on(kept, faces, MAX_SIDE) if len(faces) else None
        return texture and texture._replace(vertices=kept[texture.vertices])

    @cached_property
    def samples(self) -> Samples:
        return self._source.samples(_SAMPLES, _CELLS, self._memory)
