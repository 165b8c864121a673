"""How far the photographs of a flight overlap, as a survey report states it."""

from collections.abc import Sequence

import numpy as np

from surfrec.cameras.mvs.view_summary import ViewSummary

_VIEWS, _POINTS = 40, 100  # that are sampled, and of each of those
_ACROSS = 0.35  # the cosine to the flight line, below which another photograph lies to the side


def overlap_of_flight(views: Sequence[ViewSummary]) -> dict[str, float]:
    """Return medians: the photographs that show a point, and the fraction of one that the next shows, or one beside it.

    The views are in the order in which they were taken. A single strip has no side overlap.
    """
    sampled = range(0, len(views), -(-len(views) // _VIEWS))
    points = np.array([views[k].points[np.linspace(0, len(views[k].points) - 1, _POINTS).astype(int)] for k in sampled])
    is_shown = np.array([view.shows(points.reshape(-1, 3)) for view in views]).reshape(len(views), -1, _POINTS)
    centres = np.array([view.camera.centre[:2] for view in views])
    forward, side = [], []
    for own, fractions in zip(sampled, is_shown.mean(axis=-1).T, strict=True):
        following = own + 1 if own + 1 < len(views) else own - 1
        offsets, heading = centres - centres[own], centres[following] - centres[own]
        is_beside = np.abs(offsets @ heading) < _ACROSS * np.linalg.norm(offsets, axis=1) * np.linalg.norm(heading)
        forward.append(fractions[following])
        side += [fractions[is_beside].max()] if is_beside.any() else []
    found = {"photographs_per_point": is_shown.sum(axis=0), "forward_overlap": forward, "side_overlap": side}
    return {name: float(np.median(values)) for name, values in found.items() if len(values)}
