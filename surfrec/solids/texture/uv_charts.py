"""Unwrap a mesh: each connected patch that takes one photograph is a chart, with the shape that it has there.

So the atlas has the photographs' own pixels, with no stretch. That is also far faster than a general unwrapping.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.cameras.mvs.kept_photographs import Photograph
from surfrec.solids.texture.view_choice import UNSEEN
from surfrec.solids.topology import components

# Set by hand. Lengths are in texels.
_SQUARE = 256  # charts are cut to about this size, since small rectangles hold ragged shapes more tightly
_GUTTER = 3  # around each chart, so that a renderer's filter does not reach the next
_USUAL_FILL = 0.6  # the fraction of an atlas that its triangles cover
_UNSEEN_TEXEL = 4.0  # pixels of the photographs, on what none of them shows


class Layout(NamedTuple):
    """Where a mesh lies in an atlas of some `shape`, which has `scale` texels for each pixel of the photographs.

    `texels` are columns and rows, with centres at whole numbers. Each belongs to one of the mesh's `vertices`, which
    has several where charts meet. `faces` index the texels.
    """

    texels: FloatArray
    vertices: IntArray
    faces: IntArray
    shape: tuple[int, int]
    scale: float


def lay_out(
    points: FloatArray,
    faces: IntArray,
    opposite: IntArray,
    views: IntArray,
    photographs: Sequence[Photograph],
    max_side: int,
) -> Layout:
    """`views` are the photographs that the triangles take."""
    corners, projections = _flattened(points, faces, views, photographs)
    first, second = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    area = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]).sum(dtype=float) / 2
    scale = min(max_side * (_USUAL_FILL / max(area, 1)) ** 0.5, 1.0)

    kinds = np.column_stack([projections, np.floor(corners.mean(axis=1) * scale / _SQUARE).astype(np.int32)])
    face, side = np.nonzero(opposite >= 0)
    other = opposite[face, side] // 3
    is_joined = (kinds[face] == kinds[other]).all(axis=1)
    charts = components(face[is_joined], other[is_joined], len(faces))
    names, firsts, texel_faces = np.unique(
        charts[:, None] * np.int64(len(points)) + faces, return_index=True, return_inverse=True
    )
    (chart_of, vertices), pixels = np.divmod(names, len(points)), corners.reshape(-1, 2)[firsts]

    starts = np.searchsorted(chart_of, np.arange(chart_of[-1] + 1))
    low, high = np.floor(np.minimum.reduceat(pixels, starts)), np.maximum.reduceat(pixels, starts)
    gutter, scale = _GUTTER, 1.0
    while True:
        origins, shape = _shelved(np.ceil(scale * (high - low)).astype(int) + 1 + 2 * gutter, max_side)
        if max(shape) <= max_side or scale * np.max(high - low) < 1:
            break
        if len(low) * (2 + 2 * gutter) ** 2 > max_side**2 / 2:  # the gutters alone would fill it
            gutter = max(gutter - 1, 0)
        scale *= min(max_side / (shape[0] * shape[1]) ** 0.5, 0.98)
    texels = origins[chart_of] + gutter + scale * (pixels - low[chart_of])
    return Layout(texels.astype(np.float32), vertices, texel_faces.reshape(-1, 3).astype(np.int32), shape, scale)


def _flattened(
    points: FloatArray, faces: IntArray, views: IntArray, photographs: Sequence[Photograph]
) -> tuple[FloatArray, IntArray]:
    """Return (triangles, 3, 2) pixels, and a number for the projection that gave them.

    An unseen triangle is projected along the axis that it faces most.
    """
    corners, projections = np.empty((len(faces), 3, 2), np.float32), views.copy()
    for index in np.unique(views[views != UNSEEN]):
        own = views == index
        corners[own] = photographs[index].camera.project(points[faces[own]])[..., :2]
    texel = _UNSEEN_TEXEL * np.median([each.pixel for each in photographs])
    unseen = (points[faces[views == UNSEEN]] - points.mean(axis=0)) / texel
    normals = np.cross(unseen[:, 1] - unseen[:, 0], unseen[:, 2] - unseen[:, 0])
    axis = np.abs(normals).argmax(axis=1)
    corners[views == UNSEEN] = np.take_along_axis(unseen, (axis[:, None, None] + np.array([1, 2])) % 3, axis=2)
    projections[views == UNSEEN] = -1 - 2 * axis - (normals[np.arange(len(axis)), axis] > 0)
    return corners, projections


def _shelved(sizes: IntArray, max_side: int) -> tuple[IntArray, tuple[int, int]]:
    """Pack rectangles of (width, height) in rows, the tallest first. Return their corners, and the shape of all."""
    width = max(min(int(1.03 * np.sqrt(sizes.prod(axis=1).sum())), max_side), sizes[:, 0].max())
    order = np.argsort(-sizes[:, 1], kind="stable")
    lefts, origins, first, top = np.append(0, np.cumsum(sizes[order, 0])), np.empty_like(sizes), 0, 0
    while first < len(order):
        stop = int(np.searchsorted(lefts, lefts[first] + width, "right")) - 1
        origins[order[first:stop], 0], origins[order[first:stop], 1] = lefts[first:stop] - lefts[first], top
        first, top = stop, top + sizes[order[first], 1]
    return origins, (int(top), int(width))
