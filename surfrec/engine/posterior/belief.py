"""Knowledge together with what follows from it. This is the one place that chooses how to solve."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from tempfile import TemporaryFile

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.engine.knowledge.error_groups import Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.added_error import AddedError, WithAddedError
from surfrec.engine.posterior.adjusted import AboutBase
from surfrec.engine.posterior.contract import Posterior, Question, Region, WholeRegion, draws_of
from surfrec.engine.posterior.joint import JointPosterior
from surfrec.engine.posterior.sparse import SparsePosterior
from surfrec.engine.posterior.sparse_system import Solution
from surfrec.engine.posterior.stationary import FourierPosterior, LinePosterior
from surfrec.engine.posterior.true_prior import OnTruePrior, on_exact_reference
from surfrec.estimate import Estimate, value_per_state, values_of
from surfrec.grid import Grid
from surfrec.observation_rows import places_at
from surfrec.priors import Prior
from surfrec.source import Source

Rasters = Mapping[str, np.ndarray]
Solved = SparsePosterior | OnTruePrior | LinePosterior | FourierPosterior


class Belief:
    """Nothing is solved until it is asked for, and then only once.

    `solved` is for a caller that has already solved these very data under this very model.
    """

    _kept_draws: dict[tuple[int, int], FloatArray] | None = None

    def __init__(self, knowledge: Knowledge, solved: Solved | None = None) -> None:
        self.knowledge = knowledge
        self._given = solved

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Copy and pickle the knowledge alone. The factor is large, and can be found again."""
        return Belief, (self.knowledge,)

    @property
    def grid(self) -> Grid:
        return self.knowledge.grid

    @property
    def prior(self) -> Prior:
        return self.knowledge.prior

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.knowledge.sources

    @property
    def is_relative(self) -> bool:
        return self.knowledge.is_relative

    def region(self, question: Question) -> Region:
        """Return the posterior on some cells. Tiles solve no others."""
        key, kept = (question.draws, question.seed), self._kept_draws
        if kept is not None and question.draws and key not in kept:
            with TemporaryFile() as file:
                kept[key] = np.memmap(file, np.float32, "w+", shape=(question.draws, *self.grid.shape))
            for row, error in zip(kept[key], draws_of(self.posterior, question), strict=True):
                row[:] = error
        return WholeRegion(self.posterior, self.knowledge.support, question, kept.get(key) if kept else None)

    @contextmanager
    def keeping_draws(self) -> Iterator[None]:
        """Have many regions share their draws, each of which takes a solve of the whole. They wait in a file."""
        self._kept_draws = {}
        try:
            yield
        finally:
            self._kept_draws = None

    def rasters(
        self, make: Callable[[Knowledge, tuple[slice, slice]], Rasters], stride: int = 1
    ) -> dict[str, np.ndarray]:
        """Return every n-th cell of what is made of the knowledge on a window. Tiles have one window each."""
        return {name: raster[::stride, ::stride] for name, raster in make(self.knowledge, np.s_[:, :]).items()}

    @cached_property
    def posterior(self) -> Posterior:
        """The surface: what the data and the prior give, with the sources' errors and the base."""
        return self._make_posterior()

    def _make_posterior(self) -> Posterior:
        knowledge = self.knowledge
        posterior = on_exact_reference(self.joint, knowledge) if self.joint else self.solved
        if self.added_error:
            posterior = WithAddedError(posterior, self.added_error)
        if knowledge.base is not None:
            hides_detail = knowledge.is_forecast and self.path == "pyramid"
            posterior = AboutBase(posterior, knowledge, knowledge.base, base_hides_detail=hides_detail)
        return posterior

    @cached_property
    def joint(self) -> JointPosterior | None:
        """The surface together with its sources' errors, if any has one that other data or the prior can show."""
        return JointPosterior(self.knowledge) if self.knowledge.groups and not self.knowledge.lone_group else None

    @cached_property
    def added_error(self) -> AddedError | None:
        """The systematic error of the only source, if it has one."""
        if not self.knowledge.lone_group:
            return None
        sparse = self.sparse  # and not this belief, which would make a cycle that keeps the factor alive
        return AddedError(self.knowledge, lambda: sparse.solution.mean, is_pinned=self.is_relative)

    @cached_property
    def without_errors(self) -> Knowledge:
        """The knowledge as if those errors were known. It is what `solved`, `sparse` and `solution` are about."""
        return self.joint.without_errors() if self.joint else self.knowledge.as_seen

    @cached_property
    def solved(self) -> Solved:
        """What the data and the prior alone give. Complete, uniform data take a path with the true spectrum."""
        if self._given is not None and not isinstance(self._given, SparsePosterior):
            return self._given
        seen = self.knowledge.as_seen
        return FourierPosterior.of(seen) or LinePosterior.of(seen) or self._on_pyramid

    @property
    def _on_pyramid(self) -> SparsePosterior | OnTruePrior:
        seen = self.without_errors
        return OnTruePrior(self.sparse, seen) if seen.follows_true_prior and not self.joint else self.sparse

    @cached_property
    def sparse(self) -> SparsePosterior:
        """The same on the pyramid, which takes any data."""
        if isinstance(self._given, SparsePosterior):
            return self._given
        if isinstance(self._given, OnTruePrior):
            return self._given.sparse
        solution = self.joint.solution_of(self.without_errors) if self.joint else None
        return SparsePosterior(self.without_errors, solution)

    @property
    def solution(self) -> Solution:
        """The posterior of the pyramid's nodes, which learning and changes of basis need."""
        return self.sparse.solution

    @property
    def path(self) -> str:
        """The name, in a summary, of how the data are solved."""
        return {LinePosterior: "lines", FourierPosterior: "fourier"}.get(type(self.solved), "pyramid")

    def values_of(self, state: FloatArray) -> FloatArray:
        """Turn the filter's state into heights or depths."""
        if self.grid.view is None:  # so that reading a few points needs no mean of every cell
            return state
        return values_of(state, self.grid, self.posterior.mean)

    def at(self, x: ArrayLike, y: ArrayLike) -> Estimate:
        """Read heights or depths at points in the grid's coordinates. They are NaN off the grid."""
        points, on_grid = places_at(self.grid, x, y)
        mean, variance = np.full(on_grid.shape, np.nan), np.full(on_grid.shape, np.nan)
        if on_grid.any():
            mean[on_grid], variance[on_grid] = self.posterior.read(points)
        values = self.values_of(mean[()])  # one point gives a number, not an array
        return Estimate(values, np.sqrt(variance) * value_per_state(values, self.grid))

    def draw_values(self, rng: np.random.Generator) -> FloatArray:
        """Draw a plausible surface, in heights or depths."""
        mean = self.posterior.mean
        return values_of(mean + self.posterior.draw_error(rng), self.grid, mean)

    def standard_errors(self, rng: np.random.Generator, count: int, stride: int = 1) -> FloatArray:
        """Return (count, rows, columns): draws of the error, in sigmas, in every n-th cell."""
        decimated = np.s_[::stride, ::stride]
        draws = [self.posterior.draw_error(rng)[decimated].astype(np.float32) for _ in range(count)]
        return np.array(draws) / np.sqrt(self.posterior.variance[decimated].clip(1e-300))

    def with_error_of(self, group: Group | None) -> "Belief":
        """Return the belief that all these data have a group's error. What was solved stays so."""
        return self if group is None else Belief(self.knowledge.with_error_of(group), self._given)

    def adjusted(self, mean: FloatArray, variance_limit: FloatArray) -> "Belief":
        """Return this belief moved to another mean, and with no variance above a limit."""
        knowledge = self.knowledge
        base = mean - self.solved.mean
        if knowledge.variance_limit is not None:
            variance_limit = np.minimum(variance_limit, knowledge.variance_limit)
        return Belief(replace(knowledge, base=base, variance_limit=variance_limit), self.solved)
