"""Tie a set of images together, and leave out those that cannot be."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import steps
from surfrec.cameras.adjustment.rpc_bias import Pointing, adjust
from surfrec.cameras.satellite_stereo.rpc_image import SceneImage
from surfrec.cameras.satellite_stereo.tie_points import WORST_POINTING, choose_spots, find_spots
from surfrec.exceptions import InputError, warn

LEAST_PARALLAX = 0.02  # metres sideways for each metre up, or about a degree; one pixel is then fifty in height
_FEWEST_TIES = 5
_BEYOND_MODELS, _LEAST_REACH = 1.5, 300.0  # times the heights for which they were made, and metres; some omit hilltops


def link(images: Sequence[SceneImage], heights: tuple[float, float] | None) -> tuple[list[SceneImage], Pointing]:
    """Return the images that are tied, with their pointing corrected, from the one that looks most nearly down.

    `heights` are the lowest and the highest of the ground, if they are known.
    """
    images = sorted(images, key=lambda image: float(np.hypot(*image.lean)))
    names, parallax = ", ".join(image.name for image in images), widest_parallax(images)
    if parallax < LEAST_PARALLAX:
        raise InputError(
            f"{names}: the views are only {np.degrees(parallax):.1f}° apart, which shows no heights. "
            "Take images from directions that differ by 5° to 45°."
        )
    heights = _widened(heights, parallax) if heights else heights_of_models(images)

    linked: set[int] = set()
    untried, ties, do_overlap = list(range(len(images))), [], False
    while len(linked) < len(images) and (anchors := [k for k in untried if k in linked or not linked]):
        untried.remove(anchor := anchors[0])
        spots = choose_spots(images[anchor], images[:anchor] + images[anchor + 1 :], heights)
        do_overlap |= len(spots) >= _FEWEST_TIES
        pixels, guesses = _ties_from(images, anchor, spots, heights)
        if len(guesses):
            ties.append((pixels, guesses))
            linked |= set(np.flatnonzero(np.isfinite(pixels[..., 0]).any(axis=0)).tolist())
    if widest_parallax(tied := [images[k] for k in sorted(linked)]) < LEAST_PARALLAX:
        raise InputError(f"{names}: {_why_untied(heights, do_overlap)}")
    if loose := [image.name for k, image in enumerate(images) if k not in linked]:
        warn(f"left out, as they share no clear ground with the other images: {', '.join(loose)}.")

    pixels, guesses = map(np.concatenate, zip(*ties, strict=True))
    pointing = adjust([image.sensor for image in tied], pixels[:, sorted(linked)], guesses)
    return [replace(image, sensor=sensor) for image, sensor in zip(tied, pointing.sensors, strict=True)], pointing


def parallax_of(first: SceneImage, second: SceneImage) -> float:
    """Return the metres by which two images put a point apart, for each metre that its height is wrong."""
    return float(np.hypot(*(first.lean - second.lean)))


def _ties_from(
    images: Sequence[SceneImage], anchor: int, spots: FloatArray, heights: tuple[float, float]
) -> tuple[FloatArray, FloatArray]:
    """Return (ties, images, 2) pixels, and a guess at each tie's place. The first match narrows the later searches."""
    own, pixels = images[anchor], np.full((len(spots), len(images), 2), np.nan)
    others = sorted(set(range(len(images))) - {anchor}, key=lambda k: -parallax_of(own, images[k]))
    for other in steps("finding tie points", others if len(spots) else []):
        found, levels = find_spots(own, spots, images[other], heights)
        if np.count_nonzero(np.isfinite(levels)) >= _FEWEST_TIES:
            pixels[:, other] = found
            low, high = _widened(np.nanpercentile(levels, [2, 98]), parallax_of(own, images[other]))
            heights = max(low, heights[0]), min(high, heights[1])
    is_tie = np.isfinite(pixels).any(axis=(1, 2))
    pixels[:, anchor] = spots
    return pixels[is_tie], own.sensor.locate(spots[is_tie], np.mean(heights))


def widest_parallax(images: Sequence[SceneImage]) -> float:
    return max((parallax_of(*pair) for pair in combinations(images, 2)), default=0.0)


def _widened(heights: Sequence[float] | FloatArray, parallax: float) -> tuple[float, float]:
    """Allow for the height that wrong pointing adds."""
    room = WORST_POINTING / max(parallax, LEAST_PARALLAX)
    return float(heights[0] - room), float(heights[1] + room)


def heights_of_models(images: Sequence[SceneImage]) -> tuple[float, float]:
    """Return the lowest and the highest that the ground may be, if only the RPCs are known."""
    ends = np.array([image.sensor.rpc.heights for image in images])
    middle, reach = float(ends.max() + ends.min()) / 2, max(_BEYOND_MODELS * float(np.ptp(ends)) / 2, _LEAST_REACH)
    return middle - reach, middle + reach


def _why_untied(heights: tuple[float, float], do_overlap: bool) -> str:
    searched = f"at any height from {heights[0]:.0f} to {heights[1]:.0f} m"
    if not do_overlap:
        return f"the images do not overlap {searched}. Give images of one place, each with its own RPCs."
    return (
        f"no ground matches between the images {searched}. They may be cloudy, or have been cropped without their "
        "RPCs being changed. If the ground lies at other heights, give an elevation model with --start."
    )
