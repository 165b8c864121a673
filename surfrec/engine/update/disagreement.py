"""Notice a source that disagrees with the others by far more than its noise, and so needs co-registration."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec.engine.knowledge.error_groups import main_level
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.update.fit import Fit
from surfrec.exceptions import option, warn
from surfrec.source import Source

_FAR = 3.0  # times what noise explains
_MIN_COUNT = 5  # places from which a scatter is taken


class _Residuals(NamedTuple):
    """Of one source in each cell, with NaN where it has no data. One datum is `side` cells wide."""

    mean: FloatArray
    variance: FloatArray
    side: float


def disagreements(fit: Fit, before: Knowledge) -> list[float | None]:
    """Return, for each term, the typical difference to the other data if that is far too large."""
    sizes: list[float | None] = [None] * len(fit.terms)
    heights = [index for index, term in enumerate(fit.terms) if term.evidence.screen]
    if not fit.misfits or before.base is not None or len(heights) + bool(before.data.row_sums.any()) < 2:
        return sizes
    on_cells = {index: _on_cells(fit, index) for index in heights}
    stored = _stored_on_cells(fit, before)
    is_learned = any(term.evidence.learn_noise for term in fit.terms) or any(
        each.noise_learned for each in before.sources
    )
    for index in heights:
        others = stored + [each for other, each in on_cells.items() if other != index]
        sizes[index] = _in_shared_cells(on_cells[index], others, is_learned=is_learned)
        sizes[index] = sizes[index] or _against_all_others(fit, index)
    return sizes


def warn_of_disagreement(sources: tuple[Source, ...]) -> None:
    if found := [source for source in sources if source.disagreement]:
        source = min(found, key=lambda each: each.measurements)
        warn(
            f"{source.name}: it differs from the other data by about {source.disagreement:.2g}, which noise does not "
            "explain. If one of them is offset, shifted, tilted or smoothly wrong, use "
            f"{option('coregister', True, flag='--align')}."
        )


def _on_cells(fit: Fit, index: int) -> _Residuals:
    rows, misfit = fit.terms[index].evidence.rows, fit.misfits[index]
    fraction = rows.T @ np.ones(rows.shape[0])
    fraction[fraction <= 0] = np.nan
    side = (rows.nnz / rows.shape[0]) ** 0.5
    return _Residuals(rows.T @ misfit.residual / fraction, rows.T @ misfit.ordinary_variance / fraction, side)


def _stored_on_cells(fit: Fit, before: Knowledge) -> list[_Residuals]:
    """Return the earlier data as one source, if they are heights that lie on the cells."""
    pyramid, data, count = fit.model.pyramid, before.data, sum(source.measurements for source in before.sources)
    if fit.mean is None or not (count and data.row_sums.any()) or main_level(data, pyramid):
        return []
    weights = np.where(data.row_sums > 0, data.row_sums, np.nan)[: pyramid.cells]
    side = float(before.support.sum() / count) ** 0.5
    return [_Residuals(data.gradient_at(fit.mean)[: pyramid.cells] / weights, 1 / weights, side)]


def _in_shared_cells(own: _Residuals, others: list[_Residuals], *, is_learned: bool) -> float | None:
    """Return the median difference to another source in common cells, if that is too large.

    It equals the difference of their residuals, whichever source the fit follows.
    """
    for other in others:
        shared = np.isfinite(own.mean - other.mean)
        differences, side = (own.mean - other.mean)[shared], max(own.side, other.side)
        if not shared.any():
            continue
        noise = float(np.median((own.variance + other.variance)[shared])) ** 0.5
        if is_learned and len(differences) >= _MIN_COUNT:
            # An estimated noise may have absorbed the systematic difference. The steps between neighbouring differences
            # hold only the true noise.
            steps = np.diff(differences)
            scatter = robust_sigma(steps) if side < 1.5 else float(np.std(steps)) * side**0.5
            noise = min(noise, max(scatter / 2**0.5, 0.01 * noise))
        if robust_sigma(differences) > _FAR * noise:
            return float(np.median(np.abs(differences)))
    return None


def _against_all_others(fit: Fit, index: int) -> float | None:
    """Do the same by leave-one-out residuals.

    A point alone in its cell bends the surface, and has no other residual.
    """
    residual, sigma = fit.misfits[index].left_out()
    return float(np.median(np.abs(residual))) if robust_sigma(residual / sigma) > _FAR else None
