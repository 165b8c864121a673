"""The driver of an update: it asks the cameras for their evidence, and passes that to the Kalman update.

Nonlinear cameras are linearized again and again, as in an iterated extended Kalman filter (Wolf 1999, section 12.10),
from coarse cells to fine ones.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec.camera import Camera, CameraLike, as_cameras
from surfrec.engine.coregistration.error_estimation import with_errors_estimated
from surfrec.engine.coregistration.new_groups import add_in_groups
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.local_roughness import raise_weak_octaves
from surfrec.engine.posterior.belief import Belief
from surfrec.exceptions import InputError, NothingSeenError
from surfrec.grid import Grid
from surfrec.priors import Auto, Prior
from surfrec.source import Piece, pieces_of

# Set by hand.
_MAX_ROUNDS = 6  # of linearization, on each grid
_CONVERGED = 0.15  # the median change of the mean, in sigmas, at which those rounds stop
_COARSEST = 96  # cells along the longer side of the first grid of a nonlinear camera

Before = Belief | Prior | Auto
Prepare = Callable[[Piece], Piece | None]


def assimilate(
    grid: Grid,
    before: Before,
    cameras: Sequence[CameraLike],
    *,
    keep_basis: bool = False,
    prepare: Prepare | None = None,
) -> Belief:
    """Return the belief after these cameras. `before` is an earlier one on this grid, or the prior.

    `prepare` is for a tile. It may change each piece of evidence on its way in, or leave it out by returning None.
    A tile's errors are estimated later, over the whole scene.
    """
    if not cameras:
        raise InputError("there is nothing to add. Give at least one camera.")
    return _Update(grid, dict(enumerate(as_cameras(cameras, grid))), keep_basis, prepare).apply_to(before)


@dataclass(frozen=True, eq=False)
class _Update:
    """Linear evidence enters first and together, then linearized evidence in rounds, and streams last."""

    grid: Grid
    cameras: dict[int, Camera]
    keep_basis: bool
    prepare: Prepare | None

    def apply_to(self, before: Before) -> Belief:
        streaming = [number for number, camera in self.cameras.items() if camera.streams]
        linear, linearized = self._first_answers(before)
        after = before
        if linearized:
            after = self._add_in_rounds(before, linear, linearized)
        elif linear:
            after = self._add(before, linear)
        for number in streaming:
            for piece in self._ask(number):
                if piece.evidence.rows.nnz:
                    after = self._add(after, [piece])
        if after is before or not isinstance(after, Belief):
            raise NothingSeenError
        return after

    def _first_answers(self, before: Before) -> tuple[list[Piece], dict[int, list[Piece] | None]]:
        """Return the linear evidence, and the cameras that need a mean, each with what it gave without one."""
        has_scale = len(self.cameras) > 1 or (isinstance(before, Belief) and not before.knowledge.is_relative)
        linear: list[Piece] = []
        linearized: dict[int, list[Piece] | None] = {}
        for number, camera in self.cameras.items():
            if camera.streams:
                continue
            if not camera.is_linear or (has_scale and not camera.knows_scale):
                linearized[number] = None
                continue
            pieces = list(self._ask(number))
            if any(evidence.linearized or (has_scale and evidence.scale_free) for evidence, *_ in pieces):
                linearized[number] = pieces
            else:
                linear += pieces
        return linear, linearized

    def _add_in_rounds(self, before: Before, linear: list[Piece], answered: dict[int, list[Piece] | None]) -> Belief:
        """Iterate the linearization. Each round starts from `before`, so that no datum counts twice."""
        may_roughen = isinstance(before, Auto) and bool(linear) and not self.keep_basis
        if linear:  # an unknown prior is learned from these first, or linearization errors would pass for relief
            before = self._add(before, linear)
        mean = self._starting_mean(before, list(answered))
        for done in range(1, _MAX_ROUNDS + 1):
            with stage(f"round {done} on {self.grid.shape[1]} × {self.grid.shape[0]} cells"):
                linearized: list[Piece] = []
                for number, without_mean in answered.items():
                    linearized += without_mean if without_mean and mean is None else self._ask(number, mean)
                if not any(piece.evidence.linearized for piece in linearized):
                    return self._add(before, linearized)
                # The rounds only find the point of linearization, for which systematic errors need not be estimated.
                added_to = before
                plain = Belief(before.without_errors) if isinstance(before, Belief) else before
                after = self._add(plain, [piece._replace(errors=None) for piece in linearized])
                if may_roughen and (rougher := raise_weak_octaves(after.solution)):
                    blank = Knowledge.blank(after.knowledge.grid, after.knowledge.prior, rougher, learned=True)
                    before = self._add(Belief(blank), linear)
                elif mean is not None and _typical_move(mean, after, linearized) < _CONVERGED:
                    break
                mean = after.posterior.mean
        has_errors = any(piece.errors for piece in linearized) or (
            isinstance(before, Belief) and before.knowledge.groups
        )
        return self._add(added_to, linearized) if has_errors else after

    def _starting_mean(self, before: Before, nonlinear: list[int]) -> FloatArray | None:
        """Return the first point of linearization: what is known already, or else the result on coarser cells."""
        if isinstance(before, Belief):
            return before.posterior.mean if before.knowledge.basis.any() else None
        if max(self.grid.shape) < 2 * _COARSEST:
            return None
        from scipy import ndimage

        coarse = replace(self.grid.with_cell((2 * self.grid.cell[0], 2 * self.grid.cell[1])), mask=None)
        update = replace(self, grid=coarse, cameras={number: self.cameras[number] for number in nonlinear})
        mean = update.apply_to(before).posterior.mean
        return ndimage.map_coordinates(mean, coarse.indices(*self.grid.centres()), order=3, mode="nearest")

    def _ask(self, number: int, mean: FloatArray | None = None) -> Iterator[Piece]:
        pieces = pieces_of(self.cameras[number], number, self.grid, mean)
        return pieces if self.prepare is None else filter(None, map(self.prepare, pieces))

    def _add(self, before: Before, pieces: list[Piece]) -> Belief:
        known = before.knowledge if isinstance(before, Belief) else before
        after = add_in_groups(self.grid, known, pieces, keep_basis=self.keep_basis)
        return with_errors_estimated(after) if self.prepare is None else after


def _typical_move(mean: FloatArray, belief: Belief, pieces: Sequence[Piece]) -> float:
    """Return how far a belief's mean is from an earlier one, in sigmas without the modes, which would dwarf it."""
    errors = (piece.in_unit_of(belief.grid).errors for piece in pieces)
    variance = belief.posterior.variance + sum(
        each.field_sigma**2 for each in errors if each and each.field_sigma is not None
    )
    return float(np.nanmedian(np.abs(belief.posterior.mean - mean) / np.sqrt(variance.clip(1e-300))))
