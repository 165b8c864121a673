"""A z-buffer rasterizer on the processor, for pictures that need no OpenGL and for tests of occlusion."""

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel

_ON_EDGE = -1e-4  # in barycentric weight; rounding must not open cracks between triangles


def draw_mesh(places: FloatArray, faces: IntArray, colours: FloatArray, shape: tuple[int, int]) -> np.ndarray:
    """Return an 8-bit image on white. `places` are each vertex's column, row and inverse depth.

    `colours` may have any number of channels, so that one pass draws several layers.
    """
    image = np.full((*shape, colours.shape[1]), 255, np.uint8)
    _draw(places, faces, colours, image)
    return image


def z_buffer(places: FloatArray, faces: IntArray, shape: tuple[int, int]) -> FloatArray:
    """Return the inverse depth of what is nearest in each pixel, or 0."""
    return _draw(places, faces, np.empty((len(places), 0)), np.empty((*shape, 0), np.uint8))


def _draw(places: FloatArray, faces: IntArray, colours: FloatArray, image: np.ndarray) -> FloatArray:
    places, colours = (np.ascontiguousarray(each, np.float32) for each in (places, colours))
    nearest = np.zeros(image.shape[:2], np.float32)
    _fill_triangles(np.ascontiguousarray(faces, np.int32), places, colours, nearest, image)
    return nearest


@kernel
def _fill_triangles(
    faces: IntArray, places: FloatArray, colours: FloatArray, nearest: FloatArray, image: np.ndarray
) -> None:
    """Each pixel keeps the triangle with the largest inverse depth."""
    rows, columns = nearest.shape
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        xa, xb, xc, ya, yb, yc = places[a, 0], places[b, 0], places[c, 0], places[a, 1], places[b, 1], places[c, 1]
        area = (xb - xa) * (yc - ya) - (xc - xa) * (yb - ya)
        if area == 0 or min(places[a, 2], places[b, 2], places[c, 2]) <= 0:
            continue
        for y in range(max(int(np.ceil(min(ya, yb, yc))), 0), min(int(max(ya, yb, yc)) + 1, rows)):
            for x in range(max(int(np.ceil(min(xa, xb, xc))), 0), min(int(max(xa, xb, xc)) + 1, columns)):
                of_b = ((x - xa) * (yc - ya) - (xc - xa) * (y - ya)) / area
                of_c = ((xb - xa) * (y - ya) - (x - xa) * (yb - ya)) / area
                of_a = 1 - of_b - of_c
                nearness = of_a * places[a, 2] + of_b * places[b, 2] + of_c * places[c, 2]
                if min(of_a, of_b, of_c) < _ON_EDGE or nearness <= nearest[y, x]:
                    continue
                nearest[y, x] = nearness
                for channel in range(image.shape[2]):
                    blend = of_a * colours[a, channel] + of_b * colours[b, channel] + of_c * colours[c, channel]
                    image[y, x, channel] = min(max(blend + 0.5, 0), 255)
