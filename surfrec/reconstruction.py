"""The one protocol through which the viewer, the report, comparisons and export see a `Surface` or a `Solid`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from surfrec.cameras.mvs.kept_photographs import Photograph
    from surfrec.io.maps.format_detection import Choices
    from surfrec.io.references import Paired
    from surfrec.view.report.brief import Brief
    from surfrec.view.scenes.scene import Samples, Scene


class Reconstruction(Protocol):
    """A height field or a mesh, in memory or in a result folder. `view/reconstructions.py` implements it.

    `max_vertices` may be infinite, and `memory` is in gigabytes.
    """

    def brief(self) -> "Brief":
        """Say in a few lines what it is, and how well it is known."""

    def epochs(self) -> list[Path]:
        """Return the folders of its epochs, if it was tracked over time."""

    def decimated(self, max_vertices: float) -> "Reconstruction":
        """Return it with about this many vertices, for a user who asked for fewer."""

    def textured(self, max_side: int, photographs: "Sequence[Photograph] | None" = None) -> "Reconstruction":
        """Return it with another limit on its texture's side, where 0 is no texture; and with any other photographs."""

    def scene(self, max_vertices: float) -> "Scene":
        """Return it ready to be drawn in 3D. A height field keeps every n-th cell; a mesh stays whole."""

    def samples(self, count: int, max_vertices: float, memory: float) -> "Samples":
        """Draw posterior errors for the vertices of that `scene`."""

    def figure(self) -> "Figure":
        """Draw it and its sigma for print."""

    def write(self, path: Path, memory: float) -> None:
        """Write its mean, in the format that the extension names."""

    def write_samples(self, paths: list[Path], rng: np.random.Generator, memory: float) -> None:
        """Write one posterior sample into each file."""

    def paired_with(self, reference: Path, choices: "Choices", memory: float) -> "Paired":
        """Read a reference, and the reconstruction at the same places."""


@runtime_checkable
class HasReconstruction(Protocol):
    """A `Surface` or a `Solid`, to the code below them, which does not import either."""

    def _reconstruction(self) -> Reconstruction: ...


def reconstruction_of(result: HasReconstruction) -> Reconstruction:
    """Return what a `Surface` or a `Solid` holds. It is private on them, since it is no part of their interface."""
    return result._reconstruction()  # noqa: SLF001
