"""Ask cameras for their evidence: at once, in turn, or again and again from coarse to fine."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec.engine.learn.newton import roughened
from surfrec.engine.posterior.state import State
from surfrec.engine.update.adding import add, begin
from surfrec.errors import InputError, NothingSeenError
from surfrec.evidence import Camera, Evidence
from surfrec.grid import Grid
from surfrec.priors import Auto, Prior

_MOST_ROUNDS = 6  # of linearizing anew, on each grid
_SETTLED = 0.15  # the typical move, in sigmas, at which those rounds stop
_COARSEST = 96  # cells along the longer side of the first grid of a nonlinear camera


def assimilate(
    grid: Grid, before: State | Prior | Auto, cameras: Sequence[Camera], *, keep_basis: bool = False
) -> State:
    """The state after these cameras. `before` is an earlier state on this grid, or the prior."""
    if not cameras:
        raise InputError("there is nothing to add. Give at least one camera.")
    start = before
    linear: list[Evidence] = []
    nonlinear, streams = [], []
    has_others = len(cameras) > 1 or (isinstance(before, State) and not before.is_relative)
    for camera in cameras:
        if not hasattr(camera, "evidence"):
            raise InputError(f"{type(camera).__name__} is no camera. Wrap data in one, such as cameras.Heights.")
        found = camera.evidence(grid, None)
        if isinstance(found, Iterator):
            streams.append(found)
        elif any(each.linearized or (each.scale_free and has_others) for each in _listed(found)):
            nonlinear.append(camera)
        else:
            linear += _listed(found)
    if nonlinear:
        others = [camera for camera in cameras if camera not in nonlinear]
        before = _iterate(grid, before, linear, nonlinear, _coarse_start(grid, before, others, nonlinear))
    elif linear:
        before = _with(grid, before, linear, keep_basis)
    for stream in streams:
        for piece in stream:
            before = _with(grid, before, [piece], keep_basis)
    if before is start or not isinstance(before, State):
        raise NothingSeenError("no measurement falls on the grid. Check the coordinates and the CRS.")
    return before


def _listed(found: object) -> list[Evidence]:
    return [found] if isinstance(found, Evidence) else list(found)  # type: ignore[call-overload]


def _with(grid: Grid, before: State | Prior | Auto, evidence: list[Evidence], keep_basis: bool = False) -> State:
    return add(before, evidence, keep_basis=keep_basis) if isinstance(before, State) else begin(grid, before, evidence)


def _coarse_start(
    grid: Grid, before: State | Prior | Auto, others: Sequence[Camera], nonlinear: Sequence[Camera]
) -> FloatArray | None:
    """Where to take the first tangent: what is known already, or else the answer in larger cells."""
    if isinstance(before, State):
        return None if others else before.mean
    if others or max(grid.shape) < 2 * _COARSEST:
        return None
    from scipy import ndimage

    coarse = replace(grid.with_cell((2 * grid.cell[0], 2 * grid.cell[1])), mask=None)
    mean = assimilate(coarse, before, nonlinear).mean
    return ndimage.map_coordinates(mean, coarse.indices(*grid.centres()), order=3, mode="nearest")


def _iterate(
    grid: Grid, before: State | Prior | Auto, linear: list[Evidence], cameras: Sequence[Camera], mean: FloatArray | None
) -> State:
    """Wolf 1999, section 12.10, repeated. Each round starts from `before`, so no datum counts twice."""
    is_open = isinstance(before, Auto) and bool(linear)
    if linear:  # an open prior is learned from these first, since a tangent's errors would pass for relief
        before = _with(grid, before, linear)
        mean = before.mean
    for done in range(1, _MOST_ROUNDS + 1):
        with stage(f"round {done} on {grid.shape[1]} × {grid.shape[0]} cells"):
            tangents = [each for camera in cameras for each in _listed(camera.evidence(grid, mean))]
            state = _with(grid, before, tangents)
            if not any(each.linearized for each in tangents):
                break
            if is_open and (model := roughened(state.posterior)):
                before = add(replace(State.blank(grid, state.prior, model), learned=True), linear)
            elif mean is not None and np.nanmedian(np.abs(state.mean - mean) / np.sqrt(state.variance)) < _SETTLED:
                break
            mean = state.mean
    return state
