"""Images of a known surface, as each camera would see it. They serve demos, tests and the planning of surveys."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from surfrec._arrays import FloatArray, as_floats
from surfrec.cameras.reflectance.sunlight import cast_shadows, reflectance, sun_vector
from surfrec.exceptions import InputError
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.rpc import fitted_tags
from surfrec.grid import Grid, frame_of

__all__ = ["around", "depth", "focused", "from_orbit", "lit", "normals", "photograph", "sunlit"]

_MAX_STEPS, _FARTHEST = 200, 30  # limits of a ray: its steps, and its length in distances from the camera to the solid
_GLOSS_EXPONENT = 60  # of the Blinn-Phong highlight
_ORBIT = 600_000  # metres
_BLUR_STEP = 0.2  # in the logarithm of 1 + sigma, between the blurs that are drawn


def normals(heights: ArrayLike, grid: Grid | None = None) -> FloatArray:
    """Find a surface's normals, for `Normals`.

    Parameters
    ----------
    heights : array_like, (rows, columns)
        The surface.
    grid : Grid, optional
        Its grid. By default cells have size 1.

    Returns
    -------
    ndarray, (rows, columns, 3)
        Unit vectors with x east, y north and z up.

    Examples
    --------
    >>> normals([[0, 0.75], [0, 0.75]])[0, 0]
    array([-0.6,  0. ,  0.8])
    """
    south, east = np.gradient(as_floats(heights, "heights"), *(grid.spacing[::-1] if grid else ()))
    return np.dstack([-east, south, np.ones_like(east)]) / np.sqrt(1 + east**2 + south**2)[..., None]


def lit(
    heights: ArrayLike, light: ArrayLike, *, albedo: ArrayLike = 1.0, gloss: float = 0.0, shadows: bool = True
) -> FloatArray:
    """Draw a subject under one distant light, for `Photometric`.

    Parameters
    ----------
    heights : array_like, (rows, columns)
        In pixels.
    light : array_like
        The direction toward it.
    albedo : array_like
        One value, or a grey or colour image.
    gloss : float
        The strength of a highlight.
    shadows : bool
        Cast shadows.

    Returns
    -------
    ndarray
        The image, linear in brightness.

    Examples
    --------
    >>> float(lit(np.zeros((4, 4)), (0.6, 0, 0.8))[0, 0])
    0.8
    """
    heights, toward = (as_floats(heights, "heights"), np.divide(light, np.linalg.norm(as_floats(light, "light"))))
    facing, half = normals(heights), toward + np.array([0, 0, 1])
    visible = np.maximum(facing @ toward, 0) * ~(shadows & cast_shadows(heights, Grid(heights.shape), toward))
    highlight = gloss * np.maximum(facing @ half / np.linalg.norm(half), 0) ** _GLOSS_EXPONENT
    return (visible.T * (np.asarray(albedo).T + highlight.T)).T


def sunlit(
    heights: ArrayLike,
    grid: Grid,
    sun: tuple[float, float],
    *,
    albedo: ArrayLike = 1.0,
    lunar: float = 0.0,
    blur: float = 0.0,
) -> FloatArray:
    """Draw terrain from above, with cast shadows, for `Shading`.

    Parameters
    ----------
    heights : array_like, (rows, columns)
        The surface.
    grid : Grid
        Its grid.
    sun : (float, float)
        Its azimuth and elevation in degrees.
    albedo : array_like
        One value, or one for each cell.
    lunar, blur : float
        As for `Shading`.

    Returns
    -------
    ndarray
        The image, linear in brightness.

    Examples
    --------
    >>> round(float(sunlit(np.zeros((4, 4)), Grid((4, 4)), (90, 30))[0, 0]), 6)
    0.5
    """
    heights, toward = as_floats(heights, "heights"), sun_vector(*sun)
    south, east = np.gradient(heights, *grid.spacing[::-1])
    shade = np.maximum(reflectance(east, -south, toward, lunar)[0], 0) * ~cast_shadows(heights, grid, toward)
    return ndimage.gaussian_filter(np.asarray(albedo) * shade, blur, mode="nearest")


def photograph(
    heights: ArrayLike, grid: Grid, texture: ArrayLike, camera: Pinhole, shape: tuple[int, int]
) -> tuple[FloatArray, FloatArray]:
    """Draw a posed camera's image and depth, for `Stereo`, `MultiView` and `Depth`.

    Parameters
    ----------
    heights : array_like, (rows, columns)
        The surface.
    grid : Grid
        Its grid.
    texture : array_like
        A grey image of any size that covers the grid.
    camera : Pinhole
        It must look down on the heights.
    shape : (int, int)
        The image's rows and columns.

    Returns
    -------
    image, depth : ndarray
        Both are NaN off the surface.

    Examples
    --------
    >>> pose = [[1, 0, 0, 4], [0, -1, 0, 4], [0, 0, -1, 10], [0, 0, 0, 1]]
    >>> camera = Pinhole([[20, 0, 2], [0, 20, 2], [0, 0, 1]], pose)
    >>> float(photograph(np.ones((8, 8)), Grid((8, 8)), np.eye(8), camera, (5, 5))[1][2, 2])
    9.0
    """
    heights, texture = as_floats(heights, "heights"), as_floats(texture, "texture")
    row, column = np.indices(shape)
    rays = camera.unproject(column, row) - camera.centre
    descent = np.where(rays[..., 2] < 0, rays[..., 2], np.nan)
    near, far = (np.maximum((level - camera.centre[2]) / descent, 0) for level in (heights.max(), heights.min()))

    def place(depth: FloatArray) -> FloatArray:
        return np.nan_to_num(
            grid.indices(*np.moveaxis(camera.centre[:2] + depth[..., None] * rays[..., :2], -1, 0)), nan=-9
        )

    def is_below(depth: FloatArray) -> np.ndarray:
        return camera.centre[2] + depth * descent <= ndimage.map_coordinates(
            heights, place(depth), order=1, mode="nearest"
        )

    depth, step = far, (far - near) / 32
    for k in range(31, -1, -1):  # the first step below ground, and then bisection
        depth = np.where(is_below(near + k * step), near + k * step, depth)
    for k in range(1, 14):
        depth = np.where(is_below(depth - step / 2**k), depth - step / 2**k, depth)
    fraction = (place(depth) + 0.5) / np.reshape(grid.shape, (2, 1, 1))
    image = ndimage.map_coordinates(
        texture, fraction * np.reshape(texture.shape, (2, 1, 1)) - 0.5, order=3, mode="nearest"
    )
    off = ((fraction < 0) | (fraction > 1)).any(axis=0)
    return np.where(off, np.nan, image), np.where(off, np.nan, depth)


def from_orbit(
    heights: ArrayLike, grid: Grid, texture: ArrayLike, satellite: tuple[float, float], pixel: float
) -> tuple[FloatArray, dict[str, Any]]:
    """Draw a satellite's image, with its RPC model, for `Satellite`.

    Parameters
    ----------
    heights : array_like, (rows, columns)
        The surface, in metres above the ellipsoid.
    grid : Grid
        Its grid, in a CRS of metres.
    texture : array_like
        A grey image of any size that covers the grid.
    satellite : (float, float)
        Its azimuth and elevation in degrees, as seen from the ground.
    pixel : float
        The size of one, in metres.

    Returns
    -------
    image : ndarray
        It is NaN off the surface.
    model : dict
        As `rasterio.rpc.RPC` takes it.

    Examples
    --------
    >>> grid = Grid((8, 8), 10, origin=(500_000, 4_000_000), crs="EPSG:32633")
    >>> image, model = from_orbit(np.zeros((8, 8)), grid, np.eye(8), (0, 90), pixel=5)
    >>> image.shape, round(model["long_off"])
    ((16, 16), 15)
    """
    heights, frame, (west, south, east, north) = as_floats(heights, "heights"), frame_of(grid), grid.bounds
    if frame.geographic is None or frame.is_in_degrees:
        raise InputError("a satellite's model needs a grid on a map. Give it a projected CRS, such as UTM.")
    middle, toward = np.array([(west + east) / 2, (south + north) / 2, heights.mean()]), sun_vector(*satellite)
    right, pose = np.cross([0, 1, 0], toward) / np.hypot(toward[0], toward[2]), np.eye(4)
    pose[:3] = np.column_stack([right, np.cross(right, toward), -toward, middle + _ORBIT * toward])
    rows, columns, focal = round((north - south) / pixel), round((east - west) / pixel), _ORBIT / pixel
    camera = Pinhole(np.array([[focal, 0, (columns - 1) / 2], [0, focal, (rows - 1) / 2], [0, 0, 1]]), pose)

    reach = np.array([east - west, north - south, np.ptp(heights) + 200])
    points = middle + reach * np.moveaxis(np.mgrid[-1:1:5j, -1:1:5j, -1:1:5j], 0, -1).reshape(-1, 3)
    degrees = frame.positions_in(MapFrame.of(frame.geographic), points[:, 0], points[:, 1])
    model = fitted_tags(np.column_stack([*degrees, points[:, 2]]), camera.project(points)[:, :2])
    return photograph(heights, grid, texture, camera, (rows, columns))[0], model


def focused(heights: ArrayLike, texture: ArrayLike, focus: float, blur: float) -> FloatArray:
    """Draw one frame of a stack, for `FocusStack`.

    Parameters
    ----------
    heights : array_like, (rows, columns)
        The surface.
    texture : array_like, (rows, columns)
        Its brightness.
    focus : float
        The height that is sharp.
    blur : float
        The sigma of the blur, in pixels for each unit of height away from that.

    Returns
    -------
    ndarray
        Each point is spread by its own blur, so edges have halos.

    Examples
    --------
    >>> spot = np.pad([[1.0]], 16)
    >>> [round(float(focused(0 * spot, spot, focus, blur=2).max()), 2) for focus in (0, 1)]
    [1.0, 0.04]
    """
    heights, texture = as_floats(heights, "heights"), as_floats(texture, "texture")
    level = np.log1p(blur * np.abs(heights - focus)) / _BLUR_STEP
    light, weight = np.zeros((2, *heights.shape))
    for whole in range(int(level.min()), int(level.max()) + 2):
        fraction, sigma = (1 - np.abs(level - whole)).clip(0), np.expm1(whole * _BLUR_STEP)
        light += ndimage.gaussian_filter(fraction * texture, sigma)
        weight += ndimage.gaussian_filter(fraction, sigma)
    return light / weight


def depth(distance: Callable[[FloatArray], FloatArray], camera: Pinhole, shape: tuple[int, int]) -> FloatArray:
    """Draw the depths of a solid of any shape, for `Depth`.

    Parameters
    ----------
    distance : callable
        Takes (count, 3) points, and returns how far each lies outside the solid, or less.
    camera : Pinhole
        With its pose.
    shape : (int, int)
        The rows and columns of the frame.

    Returns
    -------
    ndarray
        Along the optical axis, and NaN where a ray meets nothing.

    Examples
    --------
    >>> lens = around([[100, 0, 2], [0, 100, 2], [0, 0, 1]], 1, 3.0)[0]
    >>> round(float(depth(lambda points: np.linalg.norm(points, axis=1) - 1, lens, (5, 5))[2, 2]), 3)
    2.0
    """
    rays = camera.unproject(*np.indices(shape)[::-1]).reshape(-1, 3) - camera.centre
    lengths, nearest = np.linalg.norm(rays, axis=1), float(distance(camera.centre[None])[0])
    depths, under_way, has_hit = nearest / lengths, np.arange(len(rays)), np.zeros(len(rays), bool)
    for _ in range(_MAX_STEPS):  # each ray goes on by as far as is sure to be free
        free = distance(camera.centre + depths[under_way, None] * rays[under_way])
        depths[under_way] += free / lengths[under_way]
        has_hit[under_way] = free < 1e-3 * depths[under_way] / camera.matrix[0, 0]
        under_way = under_way[~has_hit[under_way] & (free < _FARTHEST * nearest)]
        if not len(under_way):
            break
    return np.where(has_hit, depths, np.nan).reshape(shape)


def around(matrix: ArrayLike, count: int, distance: float) -> list[Pinhole]:
    """Place cameras evenly on a sphere about the origin, looking at it, with z up.

    Parameters
    ----------
    matrix : array_like, (3, 3)
        Their intrinsics.
    count : int
        How many.
    distance : float
        The sphere's radius.

    Returns
    -------
    list of Pinhole
        From the top down.

    Examples
    --------
    >>> around(np.eye(3), 1, 2.0)[0].centre
    array([2., 0., 0.])
    """
    cameras = []
    for index in range(count):
        height, azimuth = 1 - (2 * index + 1) / count, index * np.pi * (3 - 5**0.5)  # the golden angle
        outward = np.append((1 - height**2) ** 0.5 * np.array([np.cos(azimuth), np.sin(azimuth)]), height)
        right, pose = np.array([-np.sin(azimuth), np.cos(azimuth), 0]), np.eye(4)
        pose[:3] = np.column_stack([right, np.cross(right, outward), -outward, distance * outward])
        cameras.append(Pinhole(np.array(matrix), pose))
    return cameras
