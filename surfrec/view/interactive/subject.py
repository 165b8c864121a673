"""What the viewer shows: a surface or a result folder, with its epochs and its samples."""

from functools import cached_property
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.posterior.belief import Belief
from surfrec.estimate import values_of
from surfrec.io.results.maps import Maps
from surfrec.io.results.result import belief_from, read_stored
from surfrec.io.results.stored_knowledge import STORE

_CELLS = 500_000  # more would make the window lag
_SAMPLES = 4


class Subject:
    def __init__(self, result: Belief | Path) -> None:
        self._source = result
        if isinstance(self._source, Belief):
            self.maps, self.epochs = Maps.of(self._source).thinned(_CELLS), []
        else:
            self.maps = Maps.read(self._source, _CELLS)
            self.epochs = sorted(path.parent for path in self._source.glob("epochs/*/summary.json"))
        self.has_samples = isinstance(self._source, Belief) or (self._source / STORE).exists()

    def epoch(self, index: int) -> Maps:
        return Maps.read(self.epochs[index], _CELLS)

    def sample(self, phase: float) -> FloatArray:
        """A loop through the posterior, from 0 to 1. Every frame is itself a true sample, as cos² + sin² = 1."""
        first, share = divmod(phase * _SAMPLES, 1)
        here, there = (self._deviations[int(first + k) % _SAMPLES] for k in (0, 1))
        return self.maps.values + np.cos(share * np.pi / 2) * here + np.sin(share * np.pi / 2) * there

    @cached_property
    def _deviations(self) -> list[FloatArray]:
        belief = self._source if isinstance(self._source, Belief) else belief_from(read_stored(self._source))
        posterior, grid, stride = belief.posterior, belief.knowledge.grid, self.maps.stride
        mean = values_of(posterior.mean, grid, posterior.mean)
        draws = (belief.draw_values(np.random.default_rng(seed)) for seed in range(_SAMPLES))
        return [(draw - mean)[::stride, ::stride].copy() for draw in draws]
