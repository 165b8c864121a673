"""How the sparse unknowns follow the data, or one mode in the data, while all modes are held at zero."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.posterior.error_terms import ErrorMode
from surfrec.engine.posterior.joint_system_system import JointSystem
from surfrec.engine.posterior.sparse_system_covariance import Covariance


class Response(NamedTuple):
    """The stack's nodes once they have followed something, and the pull that each view's data still have."""

    nodes: FloatArray
    pulls: list[FloatArray]


class Responses:
    """Those to the data are about their `level`, so that large heights lose no digits."""

    def __init__(self, system: JointSystem, covariance: Covariance) -> None:
        self.system, self._covariance = system, covariance
        self._has_data = np.array([view.data.informed().any() for view in system.views])
        weight = sum(view.data.sums.sum() for view in system.views)
        self.level = float(sum(view.data.shift.sum() for view in system.views) / weight) if weight else 0.0

    def to_data(self) -> Response:
        views = self.system.views
        shifts = [view.data.shift - self.level * view.data.sums for view in views]
        forces = [view.sees.T @ shift for view, shift in zip(views, shifts, strict=True)]
        nodes = self._covariance.times(np.sum(forces, axis=0))
        pulls = [shift - view.data.times(view.sees @ nodes) for view, shift in zip(views, shifts, strict=True)]
        return Response(nodes, pulls)

    def to_mode(self, mode: ErrorMode) -> Response:
        views = self.system.views
        if self._is_unseen(mode):
            return Response(np.zeros(self.system.stack.size), [np.zeros(len(mode.shape)) for _ in views])
        signs, force = mode.signs(len(views)), np.zeros(self.system.stack.size)
        for sign, view in zip(signs, views, strict=True):
            if sign:
                force += view.sees.T @ view.data.times(sign * mode.shape)
        nodes = self._covariance.times(force)
        misfits = self._misfits(mode, nodes)
        return Response(nodes, [view.data.times(misfit) for view, misfit in zip(views, misfits, strict=True)])

    def product(self, mode: ErrorMode, follows: FloatArray, other: Response) -> float:
        """Return how much of a mode, which the nodes `follows`, shows in what another response leaves over.

        It equals `mode.signs() @ other.pulls @ mode.shape`, but this form keeps its digits for very precise data.
        """
        if self._is_unseen(mode):
            return 0.0
        in_data = sum(misfit @ pull for misfit, pull in zip(self._misfits(mode, follows), other.pulls, strict=True))
        return float(in_data + self._details(follows) @ self._details(other.nodes))

    def _is_unseen(self, mode: ErrorMode) -> bool:
        """Tell whether no data can show a mode, as when it moves the only source and the prior together."""
        return not (mode.signs(len(self._has_data)) * self._has_data).any()

    def _misfits(self, mode: ErrorMode, nodes: FloatArray) -> list[FloatArray]:
        views = self.system.views
        return [sign * mode.shape - view.sees @ nodes for sign, view in zip(mode.signs(len(views)), views, strict=True)]

    def _details(self, nodes: FloatArray) -> FloatArray:
        stack = self.system.stack
        return ((nodes - stack.parents @ nodes) / np.sqrt(stack.variance))[:-1]
