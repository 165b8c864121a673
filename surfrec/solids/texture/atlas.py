"""Bake a texture atlas: level the colours, choose the views, unwrap the mesh, and paint it.

A triangle shows one photograph, so that nothing is blurred or doubled. Only at a seam does the next one fade in.
"""

import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec._progress import streamed
from surfrec._threads import in_bands
from surfrec.cameras.image_filters import bicubic_colour, bilinear
from surfrec.cameras.mvs.kept_photographs import Photograph, with_gaps_filled
from surfrec.solids.texture.colour_levelling import levellings
from surfrec.solids.texture.uv_charts import Layout, lay_out
from surfrec.solids.texture.view_choice import UNSEEN, Choice, choose_views
from surfrec.solids.topology import Adjacency, opposite_half_edges

MAX_SIDE = 8192  # texels; every graphics card of the last ten years takes that

# Set by hand.
_BLEND_PIXELS, _MAX_POWER = 12.0, 8.0  # over which a view fades beyond its seam, unless the triangles are far larger
_BESIDE = 1e-4  # a triangle's weight in a texel that it only touches
_GREY = 160  # of a mesh that no photograph shows at all
_FADING = 0.03  # of the mesh's size, over which an unseen part goes from its rim's colours to their mean


class Texture(NamedTuple):
    """An 8-bit `image`, and where a mesh lies in it.

    `uv` run from 0 to 1, across and down. Each belongs to one of the mesh's `vertices`, and `faces` index them.
    """

    image: np.ndarray
    uv: FloatArray
    vertices: IntArray
    faces: IntArray
    is_photographic: bool = True

    @classmethod
    def of_raster(cls, image: np.ndarray, cells: IntArray, faces: IntArray) -> "Texture":
        """Return that of a height field whose vertices are these (row, column) of an image."""
        uv = (cells[:, ::-1] + 0.5) / image.shape[1::-1]
        return cls(image, uv, np.arange(len(cells)), faces, is_photographic=False)

    def encoded(self, quality: int = 88) -> tuple[str, bytes]:
        """Return "jpeg" and the bytes of that file; or "png", for a raster whose every cell is a measurement."""
        from PIL import Image

        kind = "jpeg" if self.is_photographic else "png"
        Image.fromarray(self.image).save(file := io.BytesIO(), kind, quality=quality)
        return kind, file.getvalue()


class _Canvas(NamedTuple):
    """The running mean of each texel's red, green and blue, then its opacity; and the weight of that mean."""

    colours: np.ndarray
    weights: FloatArray


def bake(
    points: FloatArray,
    faces: IntArray,
    photographs: Sequence[Photograph],
    max_side: int = MAX_SIDE,
    colours: np.ndarray | None = None,
) -> Texture:
    """The atlas has the photographs' own resolution, unless that would take more than `max_side` texels.

    What no photograph shows takes any `colours` of the vertices, from 0 to 1, and where those are NaN a plain one.
    """
    from PIL import Image

    opposite, levelled = opposite_half_edges(faces), levellings(points, faces, photographs)
    choice = choose_views(points, faces, opposite, photographs, levelled)
    layout = lay_out(points, faces, opposite, choice.views, photographs, max_side)
    canvas = _Canvas(np.zeros((*layout.shape, 4), np.uint8), np.zeros(layout.shape, np.float32))
    used = np.unique(choice.views[choice.views != UNSEEN]).tolist()

    def prepared(index: int) -> tuple[np.ndarray, FloatArray, FloatArray, FloatArray]:
        painted, weights = _painted_by(index, faces, choice)
        places = photographs[index].places_of(points[faces[painted].ravel()]).reshape(-1, 3, 3)
        image = photographs[index].decoded(layout.scale)
        return image, layout.texels[layout.faces[painted]], places, weights

    for index, found in zip(used, streamed("painting the texture", prepared, used), strict=True):
        in_bands(_paint, layout.shape[0], *found, levelled[index].gains, layout.scale, canvas, each=8)
    if (is_unseen := choice.views == UNSEEN).any():
        plain = _plain_colours(points, faces, is_unseen, layout, canvas)
        colours = plain if colours is None else np.where(np.isnan(colours), plain, 255 * colours)
        _paint_from_vertices(layout.texels[layout.faces[is_unseen]], colours[faces[is_unseen]], canvas)
    picture = Image.fromarray(canvas.colours)
    del canvas  # and its weights with it
    image = np.asarray(with_gaps_filled(picture).convert("RGB"))
    return Texture(image, (layout.texels + 0.5) / layout.shape[::-1], layout.vertices, layout.faces)


def _painted_by(view: int, faces: IntArray, choice: Choice) -> tuple[IntArray, FloatArray]:
    """Return the triangles that a view shows on, and its weight at their corners: its own, and the next ring."""
    touches = np.zeros(faces.max() + 1, np.float32)
    touches[faces[choice.views == view]] = 1
    able = np.nonzero(choice.runners_up == view)[0]
    painted = able[touches[faces[able]].any(axis=1) & (choice.views[able] != UNSEEN)]
    return painted, touches[faces[painted]]


def _plain_colours(
    points: FloatArray, faces: IntArray, is_unseen: np.ndarray, layout: Layout, canvas: _Canvas
) -> FloatArray:
    """Return colours for the vertices of what no photograph shows, which meet the texture at its rim."""
    from scipy.spatial import KDTree

    colours = np.full((len(points), 3), _GREY, np.float32)
    if not len(seen := np.unique(layout.faces[~is_unseen])):
        return colours
    column, row = np.rint(layout.texels[seen]).astype(int).T
    colours[layout.vertices[seen]] = canvas.colours[row, column, :3]
    hidden = np.unique(faces[is_unseen])
    rim = np.intersect1d(hidden, layout.vertices[seen])
    rim = rim if len(rim) else layout.vertices[seen]
    distance, nearest = KDTree(points[rim], compact_nodes=False).query(points[hidden], eps=0.5)
    near = np.exp(-distance / (_FADING * np.ptp(points, axis=0).max()))[:, None]
    colours[hidden] = near * colours[rim[nearest]] + (1 - near) * colours[layout.vertices[seen]].mean(axis=0)
    return Adjacency(faces, len(points)).blurred(colours, 2)


def _paint_from_vertices(corners: FloatArray, colours: np.ndarray, canvas: _Canvas) -> None:
    no_image = np.frombuffer(b"", np.uint8).reshape(0, 0, 3)  # read-only, as a photograph is, so one kernel serves
    no_gains, whole = np.empty((0, 0, 3), np.float32), np.ones((len(corners), 3), np.float32)
    colours = np.ascontiguousarray(colours, np.float32)
    in_bands(_paint, len(canvas.weights), no_image, corners, colours, whole, no_gains, 1.0, canvas, each=8)


@kernel
def _paint(
    top: int,
    bottom: int,
    image: np.ndarray,
    corners: FloatArray,
    values: FloatArray,
    weights: FloatArray,
    gains: FloatArray,
    scale: float,
    canvas: _Canvas,
) -> None:
    """Blend some triangles into a band of the atlas, where they have these `corners`.

    The `values` at their corners are places in the `image`, or without one they are colours.
    """
    for face in range(len(corners)):
        xa, xb, xc = corners[face, 0, 0], corners[face, 1, 0], corners[face, 2, 0]
        ya, yb, yc = corners[face, 0, 1], corners[face, 1, 1], corners[face, 2, 1]
        first_row, last_row = max(int(min(ya, yb, yc)), top), min(int(max(ya, yb, yc)) + 1, bottom - 1)
        if first_row > last_row:
            continue
        area = (xb - xa) * (yc - ya) - (xc - xa) * (yb - ya)
        area = area if abs(area) > 1e-6 else 1e-6
        # Each corner's barycentric weight falls to this at one texel beyond the opposite side.
        least_a = -np.hypot(xc - xb, yc - yb) / abs(area)
        least_b = -np.hypot(xa - xc, ya - yc) / abs(area)
        least_c = -np.hypot(xb - xa, yb - ya) / abs(area)
        power = min(max(abs(area) ** 0.5 / scale / _BLEND_PIXELS, 1.0), _MAX_POWER)
        for y in range(first_row, last_row + 1):
            for x in range(int(min(xa, xb, xc)), min(int(max(xa, xb, xc)) + 2, canvas.weights.shape[1])):
                b = ((x - xa) * (yc - ya) - (xc - xa) * (y - ya)) / area
                c = ((xb - xa) * (y - ya) - (x - xa) * (yb - ya)) / area
                a, weight = 1 - b - c, 1.0
                if min(a, b, c) < 0:
                    if a < least_a or b < least_b or c < least_c or canvas.weights[y, x] > 0.5:
                        continue
                    a, b, c = max(a, -0.5), max(b, -0.5), max(c, -0.5)  # a sliver would extrapolate wildly
                    a, b, c, weight = a / (a + b + c), b / (a + b + c), c / (a + b + c), _BESIDE
                if weights[face, 0] + weights[face, 1] + weights[face, 2] < 3:
                    fraction = a * weights[face, 0] + b * weights[face, 1] + c * weights[face, 2]
                    weight *= min(max(fraction, 0.0), 1.0) ** power
                if len(image):
                    red, green, blue = _colour_in(image, gains, values, face, a, b, c)
                else:
                    red = a * values[face, 0, 0] + b * values[face, 1, 0] + c * values[face, 2, 0]
                    green = a * values[face, 0, 1] + b * values[face, 1, 1] + c * values[face, 2, 1]
                    blue = a * values[face, 0, 2] + b * values[face, 1, 2] + c * values[face, 2, 2]
                if weight > 0:
                    canvas.weights[y, x] += weight
                    fraction = weight / canvas.weights[y, x]
                    for band, level in enumerate((red, green, blue)):
                        before = canvas.colours[y, x, band]
                        canvas.colours[y, x, band] = before + fraction * (min(max(level, 0.0), 255.0) - before) + 0.5
                    canvas.colours[y, x, 3] = 255


@subroutine
def _colour_in(
    image: np.ndarray, gains: FloatArray, places: FloatArray, face: int, a: float, b: float, c: float
) -> tuple[float, float, float]:
    """Return a photograph's levelled colour at barycentric weights. The corners' depths give the perspective."""
    a, b, c = a * places[face, 0, 2], b * places[face, 1, 2], c * places[face, 2, 2]
    across = (a * places[face, 0, 0] + b * places[face, 1, 0] + c * places[face, 2, 0]) / (a + b + c)
    down = (a * places[face, 0, 1] + b * places[face, 1, 1] + c * places[face, 2, 1]) / (a + b + c)
    red, green, blue = bicubic_colour(image, down * image.shape[0] - 0.5, across * image.shape[1] - 0.5)
    y, x = down * gains.shape[0] - 0.5, across * gains.shape[1] - 0.5
    return red * bilinear(gains, y, x, 0), green * bilinear(gains, y, x, 1), blue * bilinear(gains, y, x, 2)
