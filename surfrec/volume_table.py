"""The volumes of many regions at once. A region that cannot be measured does not stop the others."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray
from surfrec._progress import steps
from surfrec.engine.posterior.belief import Belief
from surfrec.estimate import Estimate
from surfrec.exceptions import InputError, warn
from surfrec.region_sums import DRAWS, Base, Gauge, counted_cells, require_heights
from surfrec.stockpile_base import Toe
from surfrec.windows import Window, bounding_window

TOE = "toe"

_UNKNOWN = Estimate(np.nan, np.nan)


class Volumes(NamedTuple):
    """What `volumes` finds in one region. All are NaN if it has a `problem`.

    Parameters
    ----------
    area : float
        Of the cells that were counted.
    net, above, below : Estimate
        As from `volume` and `cut_and_fill`.
    problem : str, optional
        Why the region could not be measured.

    Examples
    --------
    >>> Volumes(problem="its outline crosses itself.").net
    Estimate(mean=nan, sigma=nan)
    """

    area: float = np.nan
    net: Estimate = _UNKNOWN
    above: Estimate = _UNKNOWN
    below: Estimate = _UNKNOWN
    problem: str | None = None


class VolumeTable(NamedTuple):
    """The result of `volumes`.

    Parameters
    ----------
    regions : dict of Volumes
        By the regions' names, in their order.
    total : Volumes
        Of all that could be measured, with any overlap counted once. Its sigma allows for the errors that they share.

    Examples
    --------
    >>> list(VolumeTable({"sand": Volumes()}, Volumes()).regions)
    ['sand']
    """

    regions: dict[str, Volumes]
    total: Volumes


def volume_table(
    top: Belief,
    base: float | Belief | str,
    regions: Mapping[str, ArrayLike],
    narrowed: Callable[[str, BoolArray], BoolArray] = lambda _, inside: inside,
) -> VolumeTable:
    """Do what `measure.volumes` describes. `narrowed` may leave out some cells of the region that it is given."""
    require_heights(top.grid)
    if isinstance(base, str) and base != TOE:
        raise InputError(f"the base must be a level, a surface or {TOE!r}, and not {base!r}.")
    plain: Base = [] if isinstance(base, str) else base
    found, cells, outlined = dict.fromkeys(regions, Volumes()), {}, np.zeros(top.grid.shape, bool)
    for name in regions:
        try:
            inside = narrowed(name, counted_cells(top.grid, plain, regions[name]))
            cells[name] = _Cropped.of(inside)
            cells[name].add_to(outlined)
        except InputError as error:
            found[name] = _refused(name, error)

    measured = np.zeros(top.grid.shape, bool)
    toes: list[Toe] = []
    with ExitStack() as stack:
        for belief in (top, base) if len(cells) > 1 or base == TOE else ():
            if isinstance(belief, Belief):
                stack.enter_context(belief.keeping_draws())
        for name in steps("measuring regions", cells):
            inside = cells[name].add_to(np.zeros(top.grid.shape, bool))
            try:
                own = [Toe(top, inside, outlined, DRAWS, seed=len(toes))] if base == TOE else []
            except InputError as error:
                found[name] = _refused(name, error)
                continue
            found[name] = _volumes_in(Gauge(top, own or plain, inside, draws=DRAWS))
            toes += own
            cells[name].add_to(measured)
        answers = [each for each in found.values() if not each.problem]
        _report_problems([each.problem for each in found.values() if each.problem], bool(answers))
        total = answers[0] if len(answers) == 1 else _volumes_in(Gauge(top, toes or plain, measured, draws=DRAWS))
    return VolumeTable(found, total)


class _Cropped(NamedTuple):
    """A region in the window around it, so that thousands take little memory."""

    window: Window
    inside: BoolArray

    @classmethod
    def of(cls, inside: BoolArray) -> "_Cropped":
        window = bounding_window(inside)
        assert window is not None
        return cls(window, inside[window].copy())

    def add_to(self, cells: BoolArray) -> BoolArray:
        cells[self.window] |= self.inside
        return cells


def _volumes_in(gauge: Gauge) -> Volumes:
    return Volumes(gauge.area, gauge.net_volume(), *gauge.cut_and_fill())


def _refused(name: str, error: InputError) -> Volumes:
    return Volumes(problem=str(error) if f"{name}: " in str(error) else f"{name}: {error}")


def _report_problems(problems: list[str], has_answer: bool) -> None:
    if not has_answer:
        others = f" The other {len(problems) - 1} cannot be measured either." * (len(problems) > 1)
        raise InputError(problems[0] + others if problems else "no region was given. Give at least one.")
    for problem in problems:
        warn(f"{problem} It is left out of the total.")
