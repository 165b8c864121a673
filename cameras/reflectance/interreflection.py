"""Interreflection: light that bounces between parts of the subject, and makes hollows look shallow (Nayar et al. 1991).

The photographs show how bright every part is under every lamp. So once the shape is roughly known, what reaches a pixel
from the others is the mean of those that it sees. Only the scale of the albedo is missing, which shadows tell.
"""

import numpy as np
from scipy import sparse

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import in_bands

_GOLDEN_ANGLE = 2.39996  # radians

# The ray casting, set by hand.
_RAYS = 32  # from each pixel
_THICKNESS = 0.15  # of the subject's width: how far behind the visible surface a ray may still hit it
_STRIDE = 0.05  # of the way so far, for a ray's next step
_CLEARANCE = 0.15  # pixels above a pixel's tangent plane, below which the surface is its own

# The scale of the albedo, set by hand.
BRIGHT_PERCENTILE = 90  # the percentile of the albedo whose true value is sought
_USUAL_ALBEDO, _WHITEST = 0.6, 0.85  # the true albedo of bright parts: where no shadow shows it, and at most
_ENOUGH = 0.2  # shadowed values for each pixel of the subject's width, which count as much as the usual albedo
_MIN_DIRECT = 0.1  # the fraction of a pixel's brightness that always stays


def incoming_light(colours: FloatArray, heights: FloatArray, normals: FloatArray) -> FloatArray:
    """Return the light that each pixel gets from the others. That and `colours` are (pixels, lamps, 3).

    The pixels are those with a height, which is in cells.
    """
    inside = np.isfinite(heights)
    places, number = np.argwhere(inside), np.cumsum(inside).reshape(inside.shape) - 1
    hits = np.full((len(places), _RAYS), -1)
    in_bands(_shoot, len(places), places, heights, normals[inside], number, _THICKNESS * len(places) ** 0.5, hits)
    pixel, ray = np.nonzero(hits >= 0)
    sees = sparse.csr_array((np.full(len(pixel), 1 / _RAYS, np.float32), (pixel, hits[pixel, ray])), (len(places),) * 2)
    return (sees @ np.nan_to_num(colours, nan=np.nanmax(colours)).reshape(len(places), -1)).reshape(colours.shape)


def albedo_scale(albedo: FloatArray, unlit: FloatArray, bounced: FloatArray) -> float:
    """Return the factor from the fitted albedos to true ones.

    `unlit` is the brightness of pixels in shadow, and `bounced` what it would be if that factor were 1.
    """
    bright = np.percentile(albedo, BRIGHT_PERCENTILE) + 1e-30
    weight = len(unlit) / (len(unlit) + _ENOUGH * len(albedo) ** 0.5)
    measured = np.clip(bright * np.median(unlit / bounced), 0, _WHITEST) if len(unlit) else 0.0
    return float((weight * measured + (1 - weight) * _USUAL_ALBEDO) / bright)


def without_bounce(brightness: FloatArray, bounced: FloatArray) -> FloatArray:
    """Return the direct light. A little always stays, so that a wrong shape cannot blacken a pixel."""
    return np.maximum(brightness - bounced, _MIN_DIRECT * brightness)


@kernel
def _shoot(
    begin: int,
    end: int,
    places: IntArray,
    heights: FloatArray,
    normals: FloatArray,
    number: IntArray,
    thickness: float,
    hits: IntArray,
) -> None:
    """Cast rays from each pixel, and note the pixel that each hits.

    They follow a cosine-weighted spiral about the normal, which is rotated from one pixel to the next.
    """
    for pixel in range(begin, end):
        i, j = places[pixel, 0], places[pixel, 1]
        x, y, z = normals[pixel, 0], normals[pixel, 1], normals[pixel, 2]
        f = 1 / (1 + z)
        for ray in range(hits.shape[1]):
            sine, azimuth = np.sqrt((ray + 0.5) / hits.shape[1]), _GOLDEN_ANGLE * (ray + 2 * i + 5 * j)
            u, v, w = sine * np.cos(azimuth), sine * np.sin(azimuth), np.sqrt(1 - sine * sine)
            right = w * x + u * (1 - x * x * f) - v * x * y * f
            up = w * y - u * x * y * f + v * (1 - y * y * f)
            reach = np.hypot(right, up) + 1e-9
            right, up, climb, way = right / reach, up / reach, (w * z - u * x - v * y) / reach, 1.0
            while True:
                k, m = int(np.floor(i - up * way + 0.5)), int(np.floor(j + right * way + 0.5))
                if not (0 <= k < heights.shape[0] and 0 <= m < heights.shape[1]):
                    break
                rise = heights[k, m] - heights[i, j]
                is_above_tangent = (m - j) * x - (k - i) * y + rise * z > _CLEARANCE
                if is_above_tangent and 0 < rise - climb * way < thickness + _STRIDE * abs(climb) * way:
                    hits[pixel, ray] = number[k, m]
                    break
                way += max(1.0, _STRIDE * way)
