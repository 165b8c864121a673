"""The methods that `Surface` and `Solid` share."""

import math
from abc import ABC, abstractmethod
from os import PathLike
from pathlib import Path
from typing import Any

from surfrec.reconstruction import Reconstruction


class Result(ABC):
    """The base of `Surface` and `Solid`, which gives both their viewer and their export."""

    @abstractmethod
    def _reconstruction(self) -> Reconstruction:
        """Return what it holds, or raise an `InputError` if it has no data yet."""

    def export(
        self,
        path: str | PathLike[str],
        *,
        samples: int = 0,
        seed: int = 0,
        max_vertices: int | None = None,
        max_cells: int | None = None,
        texture_size: int = 8192,
        photographs: Any = None,
    ) -> None:
        """Write the result in another program's format, with sigma wherever the format can hold it.

        Parameters
        ----------
        path : path
            Its extension picks the format: ply, vtp, obj, glb, gltf, stl, las or laz; html for a 3D page; or png,
            pdf or svg for a figure. A `Surface` can also be tif, x3p or csv.
        samples : int
            Write this many posterior samples instead, with their numbers added to the name.
        seed : int
            For the samples.
        max_vertices : int, optional
            Decimate it to about this many vertices. A `Surface` has one for each cell.
        max_cells : int, optional
            Another name for `max_vertices`.
        texture_size : int
            The most pixels a side of the photographic texture in OBJ, glTF and the 3D page. With 0 there is none.
        photographs : cameras.MultiView or path, optional
            For the texture of a `Surface`: the camera that it came from, or the result folder of `surfrec multiview`.
            A `Solid` has its own.

        Examples
        --------
        >>> import tempfile
        >>> from surfrec import cameras, reconstruct
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     reconstruct(cameras.Heights([[1, 2], [3, 4]], noise=0.1)).export(Path(folder, "site.csv"))
        ...     print(Path(folder, "site.csv").read_text().split()[0])
        x,y,z,sigma,support
        """
        from surfrec.view.result_export import export_result, with_texture

        max_vertices = max_cells if max_vertices is None else max_vertices
        textured = with_texture(self._reconstruction(), texture_size, photographs, self)
        export_result(textured, Path(path), samples, seed, max_vertices, memory=math.inf)

    def plot(self, **options: Any) -> Any:
        """Open the 3D viewer.

        Parameters
        ----------
        **options
            Those of `surfrec.view.show`.

        Returns
        -------
        object or None
            In Jupyter, the widget that shows the result.

        Examples
        --------
        >>> from surfrec import cameras, reconstruct
        >>> reconstruct(cameras.Heights([[1, 2], [3, 4]], noise=0.1)).plot(layer="sigma")  # doctest: +SKIP
        """
        from surfrec.view.interactive.viewer import open_viewer

        return open_viewer(self._reconstruction(), **options)
