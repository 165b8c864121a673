"""The modes of all groups, as a correction of low rank to the sparse solution."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec._threads import in_parallel
from surfrec.engine.knowledge.error_groups import Group, Modes
from surfrec.engine.posterior.error_terms import ErrorMode, free_names
from surfrec.engine.posterior.joint_responses import Response, Responses
from surfrec.estimate import Estimate


class ModeFit:
    """The posterior of the free modes, in their prior's sigmas, from their products with each other and the data.

    Modes of one name and one owner are one unknown. `root` times standard normals has their covariance.
    """

    def __init__(self, groups: Sequence[Group], among: FloatArray, with_data: FloatArray) -> None:
        self._groups, self._names = groups, free_names(groups)
        keys = [(groups[view - 1].owners.get(name, view), name) for view, name in self._names]
        self._of_unknowns = np.eye(len(keys))[[keys.index(key) for key in keys]]
        self._precision = np.eye(len(keys)) + self._of_unknowns.T @ among @ self._of_unknowns
        self.mean = self.taken_up(with_data)
        self.root = self._of_unknowns @ np.linalg.cholesky(np.linalg.inv((self._precision + self._precision.T) / 2))

    def taken_up(self, products: FloatArray) -> FloatArray:
        """Return the factors by which the free modes explain something with which they have these products."""
        return self._of_unknowns @ np.linalg.solve(self._precision, self._of_unknowns.T @ products)

    def by_group(self) -> list[Modes]:
        """Return each group's modes in their own units."""
        found: list[dict[str, Estimate]] = [{} for _ in self._groups]
        for (view, name), mean, row in zip(self._names, self.mean, self.root, strict=True):
            size = self._groups[view - 1].mode_sigmas()[name]
            found[view - 1][name] = Estimate(float(size * mean), float(size * np.linalg.norm(row)))
        return list(found)


class ModeSolution:
    """The modes' posterior, and its effect on the stack's nodes.

    `free` modes are estimated. Those that `fixed_on` makes of the surface's mean stay at zero, and only add
    their doubt.

    Attributes
    ----------
    fit : of the free modes.
    nodes, surface : the mean of the stack's nodes, and of the true surface at each of the pyramid's.
    """

    def __init__(
        self,
        responses: Responses,
        groups: Sequence[Group],
        free: Sequence[ErrorMode],
        fixed_on: Callable[[FloatArray], Iterable[ErrorMode]],
    ) -> None:
        self._responses, self._free, self._fixed_on = responses, free, fixed_on
        self._stack = responses.system.stack
        to_modes = in_parallel(responses.to_mode, free)
        self._follows = [response.nodes for response in to_modes]
        among = np.array([self._products_with(to_modes.pop(0)) for _ in free]).reshape(len(free), len(free))
        to_data = responses.to_data()
        self.fit = ModeFit(groups, among, self._products_with(to_data))
        self.nodes = responses.level * self._stack.on_surface + self._less_modes(to_data.nodes, self.fit.mean)
        self.surface = self._stack.surface_rows @ self.nodes

    @cached_property
    def effects(self) -> list[FloatArray]:
        """For each mode, the surface's nodes. Their error is the sparse part's, plus these times standard normals."""
        on_surface, nothing = self._stack.surface_rows, np.zeros(self._stack.size)
        effects = [on_surface @ self._less_modes(nothing, each) for each in self.fit.root.T]
        for response in map(self._responses.to_mode, self._fixed_on(self.surface)):
            factors = self.fit.taken_up(self._products_with(response))
            effects.append(on_surface @ self._less_modes(response.nodes, factors))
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
