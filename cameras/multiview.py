"""Multi-view stereo (MVS): overlapping photographs with known poses.

`mvs/image_set.py` estimates a depth map for each photograph, and `mvs/posed_camera.py` fuses those on the grid. The
sigma of a depth comes from `uncertainty/multiview_sigma.py`, and the error of the poses from
`adjustment/pose_error.py`.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats
from surfrec._lazy import cached_property
from surfrec._progress import in_steps
from surfrec.cameras.adjustment.pose_checks import check_photographs, poses_of
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.cameras.adjustment.pose_refinement import CALIBRATED
from surfrec.cameras.disk_cache import DiskCache
from surfrec.cameras.image_filters import as_bytes, as_image, shrink
from surfrec.cameras.mvs.backdrop import plain_backdrop
from surfrec.cameras.mvs.depth_maps import DepthMap, DepthMaps
from surfrec.cameras.mvs.drape import Drape
from surfrec.cameras.mvs.image_set import ImageSet, Sizing
from surfrec.cameras.mvs.kept_photographs import Photograph
from surfrec.cameras.mvs.orthophoto import Orthomosaic, PosedPhotographs
from surfrec.cameras.mvs.overlap import overlap_of_flight
from surfrec.cameras.mvs.posed_camera import PosedCamera, is_flight
from surfrec.cameras.mvs.view_summary import ViewSummary, camera_of_colours
from surfrec.cameras.points import Points
from surfrec.error_model import Terms
from surfrec.evidence import Evidence
from surfrec.exceptions import InputError, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid
from surfrec.windows import part_of, window_over

# The error model, set by hand.
_BROAD_MODES = ("offset", "tilt_east", "tilt_north", "bowl", "saddle", "twist")
_BROAD_FRACTION = 0.4  # of the pose error that the views' disagreement implies, in each of those modes
_LOOSE_TILT = 0.01  # rise over run: the prior sigma of the whole surface's tilt, so that control points decide it
_LOOSE_SHIFT = 4.0  # pixels on the ground: the prior sigma of its horizontal position, for the same reason

# Set by hand. The range is the typical distance from the cameras to the subject.
_DEEPEST_RECESS = 0.15  # of the range; what stands further before a facade is another object
_USUAL_CELL, _FINEST_CELL = 2.0, 1.4  # pixels of the photographs: by default, and with high quality
_MAX_OVERSAMPLING = 4  # an orthophoto's pixels over those of all photographs; views of the horizon would need more
_MAX_KEPT_PIXELS = 1.2e9  # of all the photographs that a solid keeps, whose JPEGs stay in memory
_DIM = 16  # an image whose levels reach above this, and not above 255, is taken to have 8 bits
_MAX_LENSES = 4  # that are reported
_MAX_POINTS = 20_000  # of the sparse cloud, that are used to narrow the search
_UNSEEN_DISTANCE = 0.1  # of the range, from a control point to the nearest point that was seen


class MatchingPoses(NamedTuple):
    """The cameras with which photographs are matched, any sparse points in their frame, and whether its z is up."""

    cameras: Sequence[Pinhole]
    points: FloatArray | None
    upright: bool

    @classmethod
    def of(cls, cameras: Sequence[Pinhole], points: ArrayLike | None, upright: bool) -> "MatchingPoses":
        if points is None:
            return cls(cameras, None, upright)
        points = as_floats(points, "points").reshape(-1, 3)
        return cls(cameras, points[:: max(len(points) // _MAX_POINTS, 1)], upright)


class MultiView(PosedCamera):
    """Posed photographs: of terrain, a facade or a relief for a `Surface`, and of anything for a `Solid`.

    Each is matched against its best neighbours, and its depths are kept where theirs agree.
    Depth maps wait in a folder, so memory does not grow with their number.

    Parameters
    ----------
    images : sequence of array_like
        A sequence that reads each image when asked keeps them out of memory. Pixels that are NaN or masked are ignored.
    cameras : sequence of Pinhole
        One for each, at the image's size.
    crs : optional
        That of the poses.
    upright : bool
        With this, or with a CRS, z is up and the surface lives on the map.
    unit : str, optional
        That of the poses.
    points : array_like, (count, 3), optional
        Sparse points on the subject. They narrow the search.
    megapixels : float, optional
        Larger images are shrunk to about this size, whatever the `quality`.
    names : sequence of str, optional
        What to call each image in reports.
    name : str
        What to call these data in reports.
    view : int, optional
        Suggest depth in this photograph's view as the grid.
    control : Points, optional
        Surveyed points, which correct the surface's height, tilt, position and doming.
    pose_error : optional
        What an adjustment knows of the poses' error, as `io.read_multiview` finds it. Without it the poses define the
        frame, and their error follows from how the views disagree.
    work : path, optional
        A folder for the depth maps, which stay there, so that a later run resumes. By default it is a temporary one.
    quality : str
        `normal` matches images of over 1.5 megapixels at half their width, and gives a cell for every two pixels.
        `draft` halves that width again. `high` matches them whole, up to 12.5 megapixels, and gives finer cells.
    error : SourceError, Field, Mode, or a sequence of those
        Systematic errors beyond those that the camera finds itself. Rasters are on its `grid`.
    check : bool
        Warn if features in some of the images contradict the poses. With `points`, the poses are taken to fit.
    refine_poses : bool
        Adjust poses that are slightly wrong to the images, in the frame that they have. Those that come with `points`
        or a `pose_error` were adjusted already, and stay.
    boundary : array_like, (corners, 2), or a shapely polygon, optional
        An outline on the map, to which the suggested grids are cut.
    orientations : sequence of int, optional
        The EXIF orientation of each image as it is given, which tells the way up if the poses do not.

    Examples
    --------
    >>> wall, lens = np.random.default_rng(0).random((96, 140)), [[100, 0, 60], [0, 100, 48], [0, 0, 1]]
    >>> moved = np.eye(4)
    >>> moved[0, 3] = 0.4
    >>> pair = MultiView([wall[:, :-20], wall[:, 20:]], [Pinhole(lens), Pinhole(lens, moved)], view=0)
    >>> from surfrec import reconstruct
    >>> round(float(np.median(reconstruct(pair).mean)), 1)
    2.0
    """

    bytes_per_cell = 2200  # the memory of a solve, which sizes the tiles; it includes the modes of the pose error

    _sigma_model = "multiview"

    def __init__(
        self,
        images: Sequence[ArrayLike],
        cameras: Sequence[Pinhole],
        *,
        crs: Any = None,
        upright: bool = False,
        unit: str | None = None,
        points: ArrayLike | None = None,
        megapixels: float | None = None,
        names: Sequence[str] | None = None,
        name: str = "photographs",
        view: int | None = None,
        control: Points | None = None,
        pose_error: PoseError | None = None,
        work: str | PathLike[str] | None = None,
        quality: str = "normal",
        error: Terms = None,
        check: bool = True,
        refine_poses: bool = True,
        boundary: Any = None,
        orientations: Sequence[int] | None = None,
    ) -> None:
        self.error = error
        if len(images) != len(cameras) or len(images) < 2:
            raise InputError(
                f"{name}: {len(images)} image(s) came with {len(cameras)} pose(s). Two or more of each are needed."
            )
        if view is not None and not 0 <= view < len(images):
            raise InputError(f"{name}: view must be the index of one of the {len(images)} images, not {view}.")
        super().__init__(len(images), crs, upright, unit, name)
        if boundary is not None and (view is not None or not self._upright):
            raise InputError(f"{name}: a boundary lies on a map, and this surface does not. Leave it out.")
        self._boundary, self._orientations = boundary, dict(enumerate(orientations or ()))
        self._view, self._control, self._needs_check = view, control, check and points is None
        self._refines_poses = refine_poses and points is None and pose_error is None
        self._images, self._sizing = images, Sizing(quality, megapixels).checked()
        self._cameras, self._names = list(cameras), list(names or (f"image {k}" for k in range(len(images))))
        self._matched_with = MatchingPoses.of(self._cameras, points, self._upright)
        self._sparse_points = self._matched_with.points
        self._stated_error, self._store = pose_error, DiskCache(None if work is None else Path(work))

    @cached_property
    def grid(self) -> Grid:
        """The chosen photograph's view. Without one it lies on the map, or on a plane fitted to the subject."""
        return self.grid_with() if self._view is None else self.view_grid(self._view)

    def view_grid(self, index: int) -> Grid:
        """Make the grid of one photograph's own view, without its distortion, at the size at which it is matched.

        Parameters
        ----------
        index : int
            Which photograph.

        Returns
        -------
        Grid
        """
        prepared = self._photographs.prepared[index]
        view = replace(self._cameras[index].scaled(1 / prepared.factor), distortion=())
        return Grid(prepared.shape, view=view, unit=self._unit)

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Iterator[Evidence]:
        """Measure the cells that the photographs see, and then any control points."""
        return chain(super().evidence(grid), [self._control.evidence(grid)] if self._control else [])

    def match(self, client: Any = None, *, memory: float = 3.0) -> None:
        """Find every photograph's depths now. Otherwise that happens on this machine, when they are first needed.

        Parameters
        ----------
        client : distributed.Client, optional
            Runs one task for each photograph on Dask. Its workers need no files.
        memory : float
            The gigabytes that limit how many photographs this machine matches at once.
        """
        self._photographs.match(client, memory)

    @cached_property
    def _photographs(self) -> ImageSet:
        cameras, points, upright = self._matched_with
        adjusted = None if cameras is self._cameras else self._cameras
        photographs = ImageSet(self._images, cameras, self._names, self._sizing, self._store, adjusted)
        if self._needs_check:
            check_photographs(self._name, self._images, cameras, poses_of(cameras), None)
        up = np.eye(3)[2] if upright else None
        photographs.find_neighbours(points, up, self._name)
        may_refine = self._refines_poses and adjusted is None
        if may_refine and (refined := photographs.refine_poses(up)):
            self._cameras = [refined.applied_to(camera, view) for view, camera in enumerate(cameras)]
            self._stated_error = refined.error
        return photographs

    def _summarize_views(self) -> dict[int, ViewSummary]:
        self.match()
        summaries = super()._summarize_views()
        if self._control is not None:
            _warn_of_unseen(self._control, summaries.values(), self._crs)
        return summaries

    def _depth_map(self, index: int) -> DepthMap | None:
        return self._photographs.depth_map(index)

    def _depth_maps(self) -> DepthMaps:
        if self._control is not None:
            warn(
                f"{self._control.name}: unmarked control points correct the height field, and not the solid. Give a "
                "gcp_list.txt."
            )
        self.match()  # which may refine the poses
        maps = super()._depth_maps()
        return maps._replace(
            make=self._for_solid,
            is_blurred=True,
            gains=self._gains,
            pose_error=self._stated_error,
            photographs=self._kept_photographs,
            is_site=is_flight(self),
        )

    def _kept_photographs(self) -> list[Photograph]:
        """Those of an object stay whole. A flight's and a draft's stay as they were matched."""
        prepared = [self._photographs.prepared[index] for index in self._summaries]
        pixels = sum(each.factor**2 * math.prod(each.shape) for each in prepared)
        factor = math.ceil((pixels / _MAX_KEPT_PIXELS) ** 0.5)
        is_as_matched = is_flight(self) or self._sizing.quality == "draft"
        if factor > 1 and not is_as_matched:
            warn(f"{self._name}: they are so many that the texture is made from them at 1/{factor} of their width.")

        def kept(index: int) -> Photograph:
            view = self._depth_map(index)
            assert view is not None
            assert view.colours is not None
            if is_as_matched:
                return Photograph.of(view.colours, camera_of_colours(view), view)
            colours = _in_bytes(as_image(self._images[index], self._names[index], compact=True), factor)
            return Photograph.of(colours, self._cameras[index].scaled(1 / factor), view)

        return in_steps("keeping the photographs", kept, self._summaries)

    def _for_solid(self, index: int) -> DepthMap | None:
        """Return a depth map without its plain backdrop.

        In a solid most of the pose error shows as disagreement between the maps, so less of it is stated as correlated.
        """
        view = self._depth_map(index)
        if view is None or view.colours is None:
            return view
        is_backdrop = plain_backdrop(view.colours, np.isfinite(view.depth), view.is_inferred)
        return view._replace(
            depth=np.where(is_backdrop, np.nan, view.depth), correlated=_BROAD_FRACTION * view.correlated
        )

    def _confidence_features(self) -> dict[str, float]:
        """Poses that were far from fitting, such as a headset's, keep errors that their tie points cannot show."""
        refined = self._pose_error.notes.get("poses_refined")
        return {"rough_poses": float(refined is not None and refined["misfit_before"] > CALIBRATED)}

    @cached_property
    def _notes(self) -> dict[str, Any]:
        if not self._upright:
            return {}
        used = [self._cameras[index] for index in self._summaries]
        lenses = dict.fromkeys((each.matrix[0, 0], *each.matrix[:2, 2], *each.distortion) for each in used)
        described = [{"focal": focal, "centre": [x, y], "distortion": rest} for focal, x, y, *rest in lenses]
        flight = {"ground_resolution": self._pixel / self._shrunk_by, "lenses": described[:_MAX_LENSES]}
        return {"flight": flight | overlap_of_flight(list(self._summaries.values()))}

    def _wall_fraction(self) -> float:
        return 1.0 if self._upright else _DEEPEST_RECESS

    def _pixels_per_cell(self) -> float:
        return max((_FINEST_CELL if self._sizing.quality == "high" else _USUAL_CELL) / self._shrunk_by, 1)

    @property
    def _shrunk_by(self) -> float:
        return float(np.median([each.factor for each in self._photographs.prepared]))

    def _drape(self, grid: Grid, drape: Drape, errors: Sequence[Mapping[str, Any]]) -> Drape:
        modes: Mapping[str, Any] = next(
            (each["modes"] for each in reversed(errors) if self._name in each["sources"]), {}
        )
        return drape.in_frame_of_poses(grid, modes, self._points_seen())

    def _orthomosaic(self, grid: Grid, drape: Drape) -> Orthomosaic:
        cameras = {index: self._cameras[index] for index in self._summaries}
        photographs = PosedPhotographs(self._images, cameras, self._gains, self._contributions)
        return Orthomosaic(grid, drape, photographs)

    def _orthophoto_grid(self, surface: Grid, cell: float | None, earlier: Grid | None) -> Grid:
        x, y = (
            np.append(each, [each.min() - self._range, each.max() + self._range])
            for each in self._extent(surface.frame)
        )
        if earlier:
            x, y = map(np.append, (x, y), earlier.outline())
        window = window_over(surface, x, y)
        seen = part_of(surface, window) if window else replace(surface, mask=None)
        own = self._pixel / self._shrunk_by * (2 if self._sizing.quality == "draft" else 1)
        grid = seen.with_cell(cell or float(f"{own:.2g}"))
        pixels = sum(each.factor**2 * math.prod(each.shape) for each in self._photographs.prepared)
        if cell or earlier or grid.size <= _MAX_OVERSAMPLING * pixels:
            return grid
        cell = float(f"{own * (grid.size / (_MAX_OVERSAMPLING * pixels)) ** 0.5:.2g}")
        warn(f"{self._name}: they show far more ground than they resolve, so the orthophoto has pixels of {cell:g}.")
        return seen.with_cell(cell)

    @cached_property
    def _pose_error(self) -> PoseError:
        self.match()  # which may refine the poses
        error = self._stated_error or self._error_from_disagreement()
        if self._control is None or error.basis == "control":
            return error
        # The control points may have another datum than the poses, so the offset, tilt and shift are left to them.
        loose = {
            "offset": error.radius,
            "tilt_east": _LOOSE_TILT * error.radius,
            "shift_east": _LOOSE_SHIFT * self._pixel,
        }
        return replace(
            error,
            sigmas={**error.sigmas, **{name: max(size, error.sigmas.get(name, 0)) for name, size in loose.items()}},
        )

    def _error_from_disagreement(self) -> PoseError:
        """Estimate the pose error without an adjustment: poses that make views disagree also bend the whole surface."""
        error = PoseError.about(self._points_seen(), np.eye(3)[2] if self._upright else self._own_plane()[:3, 2])
        size = _BROAD_FRACTION * float(np.median([each.correlated for each in self._summaries.values()]))
        return replace(error, sigmas=dict.fromkeys(_BROAD_MODES, size))


def match_with(camera: MultiView, poses: MatchingPoses) -> None:
    """Have a new camera match with other poses than its own, such as those from before an adjustment to control.

    Its depth maps are then re-triangulated, so that other control points need no new matching.
    """
    camera._matched_with = poses  # noqa: SLF001


def orthophoto_grid(camera: MultiView, surface: Grid, cell: float | None, earlier: Grid | None) -> Grid:
    """Cover the part of a surface that the photographs or an `earlier` orthophoto show, by default in their pixels."""
    return camera._orthophoto_grid(surface, cell, earlier)  # noqa: SLF001


def drape_for(camera: MultiView, grid: Grid, drape: Drape, errors: Sequence[Mapping[str, Any]]) -> Drape:
    """Bring a surface back to a camera's poses. Its `errors` say how far other data moved it from them."""
    return camera._drape(grid, drape, errors)  # noqa: SLF001


def orthomosaic_of(camera: MultiView, grid: Grid, drape: Drape) -> Orthomosaic:
    """Lay a camera's photographs on a surface in the frame of its poses."""
    return camera._orthomosaic(grid, drape)  # noqa: SLF001


def sparse_points(camera: MultiView) -> FloatArray | None:
    """Return any points that came with the poses, which tell where the subject is before it is matched."""
    return camera._sparse_points  # noqa: SLF001


def kept_photographs(camera: MultiView) -> list[Photograph]:
    """Return the photographs as a result keeps them for a texture, in the frame of the poses."""
    return camera._kept_photographs()  # noqa: SLF001


def _in_bytes(image: FloatArray, factor: int) -> np.ndarray:
    """Shrink an image to 8-bit colours, with a fourth channel for any mask. Levels of 8 bits stay as they are."""
    if image.dtype == np.uint8 and factor == 1:
        return np.broadcast_to(image, (*image.shape[:2], 3))
    small = shrink(image, factor)
    return as_bytes(small, 255 if _DIM < np.nanmax(small) <= 255 else None)


def _warn_of_unseen(control: Points, summaries: Collection[ViewSummary], crs: Any) -> None:
    """Name the points that lie far from all that was seen, as one with a typing error does."""
    from scipy.spatial import KDTree

    places, seen = (
        np.column_stack(Grid((1, 1), crs=crs).from_crs(control.crs, *control.positions)),
        np.vstack([each.points[:, :2] for each in summaries]),
    )
    unseen = places[
        KDTree(seen).query(np.nan_to_num(places))[0] > _UNSEEN_DISTANCE * np.median([each.depth for each in summaries])
    ]
    if len(unseen) == len(places):
        raise InputError(
            f"{control.name}: no point lies on what the photographs see. Check its CRS, and that x is east."
        )
    if len(unseen):
        listed = "; ".join(f"{x:.9g}, {y:.9g}" for x, y in unseen[:8])
        warn(f"{control.name}: {len(unseen)} point(s) lie where the photographs see nothing: {listed}. Check them.")
