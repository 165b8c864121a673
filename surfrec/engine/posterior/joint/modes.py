"""The modes of all groups, as a correction of low rank to the sparse solution."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec._threads import in_parallel
from surfrec.engine.knowledge.groups import Group, Modes
from surfrec.engine.posterior.joint.responses import Mode, Response, Responses
from surfrec.estimate import Estimate


class ModeFit:
    """The posterior of the free modes, in their prior's sigmas, from their products with each other and the data."""

    def __init__(self, among: FloatArray, with_data: FloatArray) -> None:
        self._precision = np.eye(len(among)) + among
        self.mean = self.taken_up(with_data)
        self.covariance = np.linalg.inv((self._precision + self._precision.T) / 2)

    def taken_up(self, products: FloatArray) -> FloatArray:
        """Return the factors by which the free modes explain something with which they have these products."""
        return np.linalg.solve(self._precision, products)

    def by_group(self, groups: Sequence[Group]) -> list[Modes]:
        """Return each group's modes in their own units."""
        factors = iter(zip(self.mean, np.sqrt(np.diag(self.covariance)), strict=True))
        return [
            {
                name: Estimate(*(float(sigma * each) for each in next(factors)))
                for name, sigma in sigmas.items()
                if sigma
            }
            for sigmas in (group.mode_sigmas() for group in groups)
        ]


class ModeSolution:
    """The modes' posterior, and its effect on the stack's nodes.

    `free` modes are estimated. Those that `fixed_on` makes of the surface's mean stay at zero, and only add
    their doubt.

    Attributes
    ----------
    fit : of the free modes.
    nodes : the mean of the stack's nodes.
    """

    def __init__(
        self, responses: Responses, free: Sequence[Mode], fixed_on: Callable[[FloatArray], Iterable[Mode]]
    ) -> None:
        self._responses, self._free, self._fixed_on = responses, free, fixed_on
        self._stack = responses.system.stack
        to_modes = in_parallel(responses.to_mode, free)
        self._follows = [response.nodes for response in to_modes]
        among = np.array([self._products_with(to_modes.pop(0)) for _ in free]).reshape(len(free), len(free))
        to_data = responses.to_data()
        self.fit = ModeFit(among, self._products_with(to_data))
        self.nodes = responses.level * self._stack.on_surface + self._less_modes(to_data.nodes, self.fit.mean)

    @cached_property
    def effects(self) -> list[FloatArray]:
        """For each mode, the surface's nodes. Their error is the sparse part's, plus these times standard normals."""
        stack, nothing = self._stack, np.zeros(self._stack.size)
        effects = [
            stack.of_surface(self._less_modes(nothing, each)) for each in np.linalg.cholesky(self.fit.covariance).T
        ]
        for response in map(self._responses.to_mode, self._fixed_on(stack.of_surface(self.nodes))):
            factors = self.fit.taken_up(self._products_with(response))
            effects.append(stack.of_surface(self._less_modes(response.nodes, factors)))
        return effects

    def _products_with(self, other: Response) -> FloatArray:
        return np.array([self._responses.product(*each, other) for each in zip(self._free, self._follows, strict=True)])

    def _less_modes(self, nodes: FloatArray, factors: FloatArray) -> FloatArray:
        for factor, follows, mode in zip(factors, self._follows, self._free, strict=True):
            if factor:  # most are 0 where no other data show the modes
                nodes = nodes - factor * (
                    follows + self._stack.from_surface(mode.shape) if mode.moves_prior else follows
                )
        return nodes
