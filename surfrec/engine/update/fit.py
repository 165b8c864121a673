"""The rounds of an update: solve, re-estimate the offsets, the noise and the robust weights, and solve again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec._threads import meanwhile
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.learn.reml import Misfit, newton_step
from surfrec.engine.learn.spectrum_families import Family
from surfrec.engine.posterior.sparse_system import Covariance, Solution, System
from surfrec.engine.update.data_terms import DataTerm
from surfrec.engine.update.sample_windows import in_windows
from surfrec.estimate import Estimate
from surfrec.exceptions import InputError
from surfrec.grid import Grid
from surfrec.source import Piece

_MAX_ROUNDS = 12
_REWEIGHTING_ROUNDS = 5
_FEW_GAPS = 0.1  # of the cells; it does not pay to leave so few out of the rounds of learning


class Tolerance(NamedTuple):
    """The gain in log likelihood at which learning stops: in all, or for each datum if that is more."""

    in_all: float
    per_datum: float


STRICT, USUAL = Tolerance(0.02, 0.0), Tolerance(0.2, 1e-3)
LOOSE = Tolerance(0.2, 1e-2)  # from a good start, for powers that later rounds go on to correct

F = TypeVar("F", bound=Family | None)


class Fit:
    """New evidence on top of a model and the data that are `stored` already.

    Attributes
    ----------
    terms : one for each piece of evidence.
    misfits, mean : of each term, and of the nodes, in the last solve.
    solution : the last solve, if the model and the terms have not moved since.
    last_round : the last solve of `converge`, from before its last step.
    learns_tails : whether the tails of the noise may be learned yet.
    """

    def __init__(self, grid: Grid, model: Model, pieces: Sequence[Piece], stored: DataFactor | None = None) -> None:
        smoothed = all(piece.evidence.smoothed for piece in pieces)
        model = model.for_data(smoothed=smoothed, is_first=smoothed and not (stored and stored.informed().any()))
        for piece in pieces:
            if piece.evidence.jumps is not None:
                model = model.with_jumps(piece.evidence.jumps)
        self.grid, self.model = grid, model
        with meanwhile(lambda: model.pyramid.parents):
            self.terms = [DataTerm(piece, model) for piece in pieces]
        self.misfits: list[Misfit] = []
        self.mean: FloatArray | None = None
        self.solution: Solution | None = None
        self.last_round: Solution | None = None
        self.learns_tails = True
        self._pieces, self._stored = pieces, stored or DataFactor.empty(model.pyramid.size)
        self._system: System | None = None
        self._system_has_gaps = False

    def solve(self, *, in_gaps: bool = True) -> Solution:
        """Solve for the model and the terms as they stand, and note each term's misfit.

        Learning needs no variance `in_gaps`, and is faster without it.
        """
        self.last_round = None  # so that the next factor can take its memory
        system = self._system_for(in_gaps)
        variances = [term.variances(self.model) for term in self.terms]
        covariance = Covariance(system, self.model, [1 / given for given, _ in variances])
        solution = Solution(covariance, [term.values for term in self.terms])
        self.mean = solution.mean
        self.misfits = [
            term.misfit(solution.block_mean(index), covariance.block_variance(index), *variances[index])
            for index, term in enumerate(self.terms)
        ]
        return solution

    def estimate_noise_and_outliers(self) -> None:
        """Estimate the noise, the offsets and the robust weights under the model as it stands."""
        if any(term.learns_noise for term in self.terms):
            with stage("learning the noise"):
                self.converge(self.start_on_windows(None))
        elif any(term.is_robust or term.evidence.learn_offset for term in self.terms):
            with stage("solving"):
                for _ in range(_REWEIGHTING_ROUNDS):
                    solution = self.solve_with_local_noise()
                    if not self.refine(solution):
                        self.solution = solution
                        break

    def solve_with_local_noise(self, *, in_gaps: bool = True) -> Solution:
        """Solve again and again, for as long as an uneven noise is being learned."""
        for _ in range(_MAX_ROUNDS):
            solution = self.solve(in_gaps=in_gaps)
            if not self.learn_local_noise():
                break
        return solution

    def refine(self, solution: Solution) -> bool:
        """Re-estimate the offsets or else the weights, and tell whether they changed enough to solve again."""
        return self._move_offsets(solution) or self._reweight()

    def start_on_windows(self, family: F) -> F:
        """Where data are many, learn from some windows of them. That leaves `converge` only a round or two."""
        pieces = None if self._stored.informed().any() else in_windows(self._pieces, self.grid.shape)
        if pieces is None:
            return family
        trial = Fit(self.grid, self.model, pieces)
        trial.learns_tails = False
        for own, in_trial in zip(self.terms, trial.terms, strict=True):
            in_trial.noise_factor, in_trial.learns_noise = own.noise_factor, own.learns_noise
            in_trial.may_be_uneven = False
        family = trial.converge(family)[0]
        for own, in_trial in zip(self.terms, trial.terms, strict=True):
            own.noise_factor, own.learns_noise = in_trial.noise_factor, in_trial.learns_noise
        self._take_power_of(family)
        return family

    def converge(self, family: F, tolerance: Tolerance = USUAL) -> tuple[F, FloatArray]:
        """Learn a family's parameters and any unknown noise. Return the best member, and its standard errors."""
        count = sum(len(term.evidence.values) for term in self.terms)
        enough = max(tolerance.in_all, tolerance.per_datum * count)
        is_alone = len(self.terms) == 1 and not self._stored.informed().any()
        reweighting_rounds = _REWEIGHTING_ROUNDS if self.learns_tails else 2
        self._take_power_of(family)
        for done in range(_MAX_ROUNDS):
            self.last_round = self.solve(in_gaps=False)
            if self._move_offsets(self.last_round) and done == 0:
                continue  # the residuals still held the offsets
            noisy = [(term, misfit) for term, misfit in zip(self.terms, self.misfits, strict=True) if term.learns_noise]
            step = newton_step(self.last_round, family, [term.unknown_noise(misfit) for term, misfit in noisy])

            if family is not None:
                family = family.moved(step.parameter_change)
            self._take_power_of(family)
            for (term, _), factor in zip(noisy, step.noise_factors, strict=True):
                term.move_noise(float(factor), is_alone=is_alone)
            is_noise_moving = self.learn_local_noise() or step.is_noise_moving
            is_reweighting = self._reweight() and done < reweighting_rounds
            if step.gain < enough and not (is_reweighting or is_noise_moving):
                break
        return family, step.errors

    def restart_on(self, model: Model) -> None:
        """Move to a model with another pyramid. Nothing may be stored yet."""
        self.model, self._stored = model, DataFactor.empty(model.pyramid.size)
        self._system = self.last_round = None
        for term in self.terms:
            term.attach(model)

    def weights(self) -> list[FloatArray]:
        """Return the inverse variances with which the terms are to be stored."""
        if self.solution is not None:
            return [1 / misfit.given_variance for misfit in self.misfits]
        return [1 / term.variances(self.model)[0] for term in self.terms]

    def fraction_measured(self) -> float:
        """Return the fraction of the cells that the new evidence reads."""
        seen = np.zeros(self.grid.size, bool)
        for term in self.terms:
            seen[term.evidence.rows.indices] = True
        return np.count_nonzero(seen) / np.count_nonzero(self.grid.inside)

    def _system_for(self, in_gaps: bool) -> System:
        if self._system is None or (in_gaps and not self._system_has_gaps):
            self._system, self._system_has_gaps = None, in_gaps or self.fraction_measured() > 1 - _FEW_GAPS
            wanted = self.grid.inside if self._system_has_gaps else None
            self._system = System(self.model.pyramid, self._stored, [term.rows for term in self.terms], wanted)
        return self._system

    def _take_power_of(self, family: Family | None) -> None:
        if family is not None:
            self.model = replace(self.model, power=family.power())

    def learn_local_noise(self) -> bool:
        """Move each uneven noise by the last solve, and tell whether one moved noticeably."""
        for term, misfit in zip(self.terms, self.misfits, strict=True):
            term.learn_local_noise(misfit)
        return any(term.is_noise_moving for term in self.terms)

    def _reweight(self) -> bool:
        changes = [
            term.reweight(misfit, learn_tails=self.learns_tails)
            for term, misfit in zip(self.terms, self.misfits, strict=True)
        ]
        return any(changes)

    def _move_offsets(self, solution: Solution) -> bool:
        """Estimate the unknown offsets by generalized least squares, and tell whether one changed noticeably."""
        free = [index for index, term in enumerate(self.terms) if term.evidence.learn_offset]
        if not free:
            return False
        if len(free) == len(self.terms) and not self._stored.row_sums.any():
            raise InputError("a vertical offset can be learned only against other data. Leave one source fixed.")
        weights = [1 / self.misfits[index].given_variance for index in free]
        right_sides = np.array([self.terms[index].rows.T @ weight for index, weight in zip(free, weights, strict=True)])
        # The offsets' precision is the Schur complement: the data's weights, minus what the surface can absorb.
        absorbed = right_sides @ np.column_stack([solution.covariance.times(right_side) for right_side in right_sides])
        covariance = np.linalg.inv(np.diag([weight.sum() for weight in weights]) - absorbed)
        gradients = [weight @ self.misfits[index].residual for index, weight in zip(free, weights, strict=True)]
        steps, sigmas = covariance @ gradients, np.sqrt(np.diag(covariance))
        for index, step, sigma in zip(free, steps, sigmas, strict=True):
            term = self.terms[index]
            term.offset = Estimate(term.offset.mean + float(step), float(sigma))
        return bool((np.abs(steps) > 0.1 * sigmas).any())
