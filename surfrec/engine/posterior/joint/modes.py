"""The modes of all groups, as a correction of low rank to the sparse solution."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.posterior.joint.system import JointSystem
from surfrec.engine.posterior.sparse.covariance import Covariance


class Mode(NamedTuple):
    """One sigma of an error, at each of the pyramid's nodes, in the data of one of the system's views."""

    view: int
    shape: FloatArray


class _Strain(NamedTuple):
    """What is left of something in the data once the nodes have followed it as well as they can."""

    follows: FloatArray  # over the stack
    pulls: list[FloatArray]  # of each view's data on the pyramid's nodes
    misfits: list[FloatArray]  # of each view's data; empty for the data themselves, whose pulls suffice
    details: FloatArray  # of `follows`, in their prior's sigmas


class ModeSolution:
    """The modes' posterior, and its effect on the stack's nodes.

    `free` modes are estimated. Those that `fixed_on` makes of the surface's mean stay at zero, and only add
    their doubt.

    Attributes
    ----------
    nodes : the mean of the stack's nodes.
    mean, covariance : of the free modes, in their prior's sigmas.
    effects : (modes, the surface's nodes); their error is the sparse part's, plus these times standard normals.
    """

    def __init__(
        self,
        system: JointSystem,
        covariance: Covariance,
        free: Sequence[Mode],
        fixed_on: Callable[[FloatArray], Sequence[Mode]],
    ) -> None:
        self._system, self._covariance = system, covariance
        stack, (level, data) = system.stack, self._strain_of_data()
        modes = [self._strain_of_mode(mode) for mode in free]
        follows = np.array([mode.follows for mode in modes]).reshape(len(modes), stack.size)

        # Products of what is left over keep their digits, where a difference of two large terms would not.
        def products_with(other: _Strain) -> FloatArray:
            return np.array([_product(mode, other) for mode in modes])

        among = np.array([products_with(mode) for mode in modes]).reshape(len(modes), len(modes))
        self.covariance = np.linalg.inv(np.eye(len(modes)) + (among + among.T) / 2)
        self.mean = self.covariance @ products_with(data)
        on_surface = stack.from_surface(np.ones(len(system.views[0].data.sums)))
        self.nodes = level * on_surface + data.follows - self.mean @ follows

        effects = list(np.linalg.cholesky(self.covariance).T @ follows)
        for mode in map(self._strain_of_mode, fixed_on(stack.of_surface(self.nodes))):
            effects.append(mode.follows - self.covariance @ products_with(mode) @ follows)  # the free ones take up some
        self.effects = np.array([stack.of_surface(effect) for effect in effects]).reshape(
            -1, len(stack.of_surface(self.nodes))
        )

    def _strain_of_mode(self, mode: Mode) -> _Strain:
        views = self._system.views
        own = views[mode.view]
        follows = self._covariance.times(own.sees.T @ own.data.times(mode.shape))
        misfits = [(index == mode.view) * mode.shape - view.sees @ follows for index, view in enumerate(views)]
        pulls = [view.data.times(misfit) for view, misfit in zip(views, misfits, strict=True)]
        return _Strain(follows, pulls, misfits, self._details(follows))

    def _strain_of_data(self) -> tuple[float, _Strain]:
        """Solve about the data's level, so that large heights lose no digits."""
        views = self._system.views
        level = sum(view.data.shift.sum() for view in views) / sum(view.data.sums.sum() for view in views)
        shifts = [view.data.shift - level * view.data.sums for view in views]
        force = np.sum([view.sees.T @ shift for view, shift in zip(views, shifts, strict=True)], axis=0)
        follows = self._covariance.times(force)
        pulls = [shift - view.data.times(view.sees @ follows) for view, shift in zip(views, shifts, strict=True)]
        return float(level), _Strain(follows, pulls, [], self._details(follows))

    def _details(self, nodes: FloatArray) -> FloatArray:
        stack = self._system.stack
        return ((nodes - stack.parents @ nodes) / np.sqrt(stack.variance))[:-1]


def _product(mode: _Strain, other: _Strain) -> float:
    in_data = sum(misfit @ pull for misfit, pull in zip(mode.misfits, other.pulls, strict=True))
    return float(in_data + mode.details @ other.details)
