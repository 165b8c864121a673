"""The contract between a camera and the engine: all that the engine may ask of one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.error_model import Terms
from surfrec.evidence import Evidence
from surfrec.exceptions import InputError
from surfrec.grid import Grid

if TYPE_CHECKING:
    from surfrec.priors import Prior


class Camera(ABC):
    """Anything that turns its data into evidence about a grid.

    A subclass supplies `evidence`, and changes whichever of the rest do not suit it. An object that has only
    a method `evidence` is a camera too, and gets these defaults.

    Attributes
    ----------
    is_linear : bool
        False if the evidence depends on the mean about which it is `linearized`.
    knows_scale : bool
        False if the evidence is `scale_free`. This flag and the last spare the engine one request.
    streams : bool
        True if the pieces of evidence are too many to hold. They then enter in turn, and are dropped.
    bytes_per_cell : float
        The memory that a solve with this evidence takes, from which tiles get their size.
    error : SourceError, Field, Mode, a sequence of those, or None
        What its user stated, and its evidence has among its `errors`. A solve then takes more memory.
    accounts : sequence of dict
        If it came from a reader, what that made of each file: its `kind`, what was `used`, the `unit` and the
        `frame`, and how much was `left_out` for each reason.

    Examples
    --------
    >>> from surfrec import priors, reconstruct
    >>> class Gauge(Camera):
    ...     grid = Grid((8, 8))
    ...     def evidence(self, grid, mean=None):
    ...         return Evidence.at(grid, x=[2.5], y=[2.5], values=[7.0], noise=0.1)
    >>> surface = reconstruct(Gauge(), prior=priors.Exponential(sigma=1, length=5))
    >>> round(float(surface.at(2.5, 2.5).sigma), 3)
    0.1
    """

    is_linear: bool = True
    knows_scale: bool = True
    streams: bool = False
    bytes_per_cell: float = 1300  # measured for heights
    error: Terms = None
    accounts: Sequence[dict[str, Any]] = ()

    @cached_property
    def grid(self) -> Grid | None:
        """The grid that suits these data. `reconstruct` takes the first camera's, unless it is given one."""
        return None

    @abstractmethod
    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence | Iterable[Evidence]:
        """Say what these data tell of the cells of a grid.

        Parameters
        ----------
        grid : Grid
            Any grid in the camera's frame. In tiles it is a window of the whole.
        mean : ndarray, optional
            The state in each cell, as far as it is known. Only a camera that is not linear, or does
            not know the scale, is ever given one.

        Returns
        -------
        Evidence or iterable of Evidence
            One piece for each source, with no rows where it sees nothing of the grid.
        """

    def prior_on(self, grid: Grid) -> "Prior | None":
        """Suggest a prior. `reconstruct` takes the first camera's, unless it is given one.

        Parameters
        ----------
        grid : Grid
            The surface's grid.

        Returns
        -------
        Prior or None
            None has the prior learned from the data.
        """
        return None

    def parts(self) -> "Sequence[Camera]":
        """List the cameras that this one is made of, so that the engine can treat each by its own kind.

        Returns
        -------
        sequence of Camera
            By default only this one.
        """
        return [self]


class CameraLike(Protocol):
    """The least that a camera needs."""

    def evidence(self, grid: Grid, mean: FloatArray | None, /) -> Evidence | Iterable[Evidence]: ...


def with_contract(thing: CameraLike, grid: Grid | None = None) -> Camera:
    """Return a camera as it is, and any other object with the defaults for what it lacks.

    With a `grid`, such an object is asked for its evidence at once, to find whether it streams.
    """
    return thing if isinstance(thing, Camera) else _PlainCamera(thing, grid)


def as_cameras(things: Iterable[CameraLike], grid: Grid | None = None) -> list[Camera]:
    """Return the parts of all these cameras, each `with_contract`."""
    return [part for thing in things for part in with_contract(thing, grid).parts()]


class _PlainCamera(Camera):
    """An object that does not derive from `Camera`. This is the one place that looks at what it has."""

    def __init__(self, thing: Any, grid: Grid | None) -> None:
        if not hasattr(thing, "evidence"):
            raise InputError(f"{type(thing).__name__} is no camera. Wrap data in one, such as cameras.Heights.")
        self._thing = thing
        self._unread = {} if grid is None else {grid: thing.evidence(grid, None)}
        gives_iterator = any(isinstance(answer, Iterator) for answer in self._unread.values())
        self.streams = gives_iterator or getattr(thing, "streams", False)
        self.bytes_per_cell = getattr(thing, "bytes_per_cell", Camera.bytes_per_cell)

    @cached_property
    def grid(self) -> Grid | None:
        return getattr(self._thing, "grid", None)

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence | Iterable[Evidence]:
        if mean is None and grid in self._unread:
            return self._unread.pop(grid)
        return self._thing.evidence(grid, mean)

    def prior_on(self, grid: Grid) -> "Prior | None":
        return self._thing.prior_on(grid) if hasattr(self._thing, "prior_on") else None


class CameraGroup(Camera):
    """Several cameras as one, on a grid that suits them all."""

    grid: Grid

    def __init__(self, cameras: Sequence[Camera], grid: Grid) -> None:
        self._cameras, self.grid = cameras, grid

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> list[Evidence]:
        answers = (camera.evidence(grid, mean) for camera in self._cameras)
        return [piece for answer in answers for piece in ([answer] if isinstance(answer, Evidence) else answer)]

    def prior_on(self, grid: Grid) -> "Prior | None":
        return self._cameras[0].prior_on(grid)

    def parts(self) -> Sequence[Camera]:
        return as_cameras(self._cameras)
