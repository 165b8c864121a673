"""The update of the Generalized Kalman Filter (Wolf 1999), in information form.

For measurements `y = H x + noise` with inverse noise variances W, it is an addition: Λ += Hᵀ W H and η += Hᵀ W y.
`kalman_update` does that. `add_evidence` first finds W, by estimating noise and outliers (`fit.py`), and
`add_first_evidence` learns the prior too. The evidence is then dropped. `engine/posterior/` solves for the mean and the
variance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surfrec._arrays import BoolArray
from surfrec._threads import at_once
from surfrec.engine.basis.node_rows import pool_on_basis
from surfrec.engine.basis.octaves import fit_octaves
from surfrec.engine.basis.pyramid import QUADRATIC
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.sparse import SparsePosterior
from surfrec.engine.posterior.stationary import LinePosterior
from surfrec.engine.update.data_terms import DataTerm
from surfrec.engine.update.disagreement import disagreements
from surfrec.engine.update.fit import Fit
from surfrec.engine.update.outliers import GROSS
from surfrec.engine.update.prior_estimation import first_guess, learn_local_roughness, learn_prior
from surfrec.error_model import ErrorModel, SourceError
from surfrec.estimate import Estimate
from surfrec.evidence import Evidence, minus_surface
from surfrec.exceptions import InputError, NothingSeenError, names_flags, option, warn
from surfrec.geometry.units import unit_named
from surfrec.grid import Grid
from surfrec.priors import Auto, Prior
from surfrec.source import Piece, Source

_WIDE_OFFSET = 1000.0  # times the estimated offset: a prior so wide that it biases that by a millionth at most


def add_first_evidence(grid: Grid, prior: Prior | Auto, pieces: Sequence[Piece], *, allow_cubic: bool = True) -> Belief:
    """Return the belief after the first data, from which an open prior is learned."""
    if isinstance(prior, Prior) and not prior.unknown:
        allow_cubic &= all(piece.evidence.jumps is None for piece in pieces)
        model = Model.of(prior, grid, None if allow_cubic else QUADRATIC)
        return add_evidence(Knowledge.blank(grid, prior, model), pieces)
    grid, pieces = usable_pieces(grid, pieces)
    evidence = [piece.evidence for piece in pieces]
    if (count := sum(len(each.values) for each in evidence)) < 3:
        raise InputError(
            f"{evidence[0].name}: {count} measurement(s) are too few to learn a prior from. "
            f"Give a complete one, as in {_example_prior()}."
        )
    fit = Fit(grid, first_guess(grid, prior.aspect, evidence), pieces)
    try:
        complete, errors = learn_prior(fit, prior, allow_cubic=allow_cubic)
    except np.linalg.LinAlgError:  # the noise and the fine relief both went to nothing
        raise InputError(
            f"{evidence[0].name}: the data are too exact and too even to learn a prior from, as a design's points "
            f"are. Give their {option('noise')}, or a complete prior, as in {_example_prior()}."
        ) from None
    blank = Knowledge.blank(grid, complete, fit.model, learned=isinstance(prior, Auto))
    return _finish(replace(blank, prior_errors=errors), fit)


def add_evidence(before: Knowledge, pieces: Sequence[Piece], *, keep_basis: bool = False) -> Belief:
    """Return the belief after more data. With `keep_basis`, they add no nodes."""
    grid, pieces = usable_pieces(before.grid, pieces)
    if grid is not before.grid and before.sources:
        warn(f"{pieces[0].evidence.name}: the earlier data name no unit, and are taken to be in {grid.unit} too.")
    before = replace(before, grid=grid, is_migrated=False)
    if any(piece.evidence.jumps is not None for piece in pieces) and not keep_basis:
        before = _on_quadratic_spline(before)
    pieces = [piece._replace(evidence=_as_fit_takes_it(piece.evidence, before, keep_basis)) for piece in pieces]

    learns_offset = any(piece.evidence.learn_offset for piece in pieces)  # against all the data, and not only some
    fit = Fit(grid, before.model, pieces, (Belief(before).without_errors if learns_offset else before).data)
    if not keep_basis and (by_lines := _finish_by_lines(before, fit)):
        return by_lines
    if before.open_roughness:
        learn_local_roughness(fit, before.open_roughness)
        before = replace(before, open_roughness=0)
    else:
        fit.estimate_noise_and_outliers()
    if keep_basis:
        return Belief(recorded(before, fit, before.basis))
    return _finish(before, fit)


def with_unit_of(grid: Grid, evidence: Sequence[Evidence]) -> Grid:
    """Give a grid that names no unit that of the first data that do, so that all others are converted to it."""
    unit = unit_named(each.unit for each in evidence)
    return grid if grid.unit or not unit else replace(grid, unit=unit)


def usable_pieces(grid: Grid, pieces: Sequence[Piece]) -> tuple[Grid, list[Piece]]:
    """Return the grid with its unit filled in, and the pieces that hold any measurement, in that unit."""
    for evidence, *_ in pieces:
        if (width := evidence.rows.shape[1]) != grid.size:
            raise InputError(f"{evidence.name}: its rows span {width} cells, but the grid has {grid.size}.")
    usable = [piece for piece in pieces if piece.evidence.rows.nnz]
    unseen = NothingSeenError(*(piece.evidence.name for piece in pieces if not piece.evidence.rows.nnz))
    if not usable:
        raise unseen
    if unseen.args:
        warn(str(unseen))
    grid = with_unit_of(grid, [piece.evidence for piece in usable])
    return grid, [piece.in_unit_of(grid) for piece in usable]


def _as_fit_takes_it(evidence: Evidence, before: Knowledge, keep_basis: bool) -> Evidence:
    if before.base is not None:
        evidence = minus_surface(evidence, before.base)
    if keep_basis:  # screening would need the full basis, whose cost this is meant to spare
        evidence = replace(evidence, screen=False)
    return evidence


def _on_quadratic_spline(knowledge: Knowledge) -> Knowledge:
    """Surfaces with jumps take the cheaper spline. Earlier data move to it, so that their order does not matter."""
    pyramid = knowledge.model.pyramid
    if pyramid.degree == QUADRATIC or not (knowledge.is_stationary and knowledge.data.is_on_cells(pyramid.cells)):
        return knowledge
    pyramid = replace(pyramid, degree=QUADRATIC)
    model = Model(pyramid, fit_octaves(knowledge.prior, pyramid, knowledge.grid.spacing))
    return replace(knowledge, model=model, data=knowledge.data.for_other_pyramid(pyramid.cells, pyramid.size))


def _finish(before: Knowledge, fit: Fit) -> Belief:
    knowledge = recorded(before, fit)
    return Belief(knowledge, None if knowledge.groups else SparsePosterior(knowledge, fit.solution))


def _finish_by_lines(before: Knowledge, fit: Fit) -> Belief | None:
    """Use the line-by-line smoother in place of the pyramid's solve, if it suits the data and they have no spike."""
    if not before.is_stationary or before.cosines is not None or fit.model.pyramid.cuts is not None:
        return None
    if not all(_is_complete_and_known(term.evidence, before.grid) for term in fit.terms):
        return None
    updated = kalman_update(before, fit)
    lines = LinePosterior.of(updated)
    if lines is None or (any(term.is_robust for term in fit.terms) and np.abs(lines.residuals()).max() >= GROSS):
        return None
    return Belief(with_records(updated, before, fit), lines)


def _is_complete_and_known(evidence: Evidence, grid: Grid) -> bool:
    has_nothing_to_learn = evidence.tails == np.inf and not (evidence.learn_noise or evidence.learn_offset)
    return has_nothing_to_learn and evidence.rows.nnz == len(evidence.values) == grid.size


def recorded(before: Knowledge, fit: Fit, basis: BoolArray | None = None) -> Knowledge:
    """Return the knowledge after the Kalman update, with the new sources' records."""
    noted, updated, _ = at_once(
        lambda: with_records(before, before, fit),
        lambda: kalman_update(before, fit, basis),
        lambda: fit.model.pyramid.parents,  # which any solve needs next
    )
    return replace(noted, model=updated.model, data=updated.data, groups=updated.groups)


def kalman_update(knowledge: Knowledge, fit: Fit, basis: BoolArray | None = None) -> Knowledge:
    """Add the fit's terms to the information matrix Λ and the information vector η.

    With a `basis`, the data are pooled on its nodes, and add no others.
    """
    data, groups = knowledge.data, knowledge.groups
    for term, weights in zip(fit.terms, fit.weights(), strict=True):
        measurements = (term.rows, term.evidence.values, weights)
        own = DataFactor.of(*(measurements if basis is None else pool_on_basis(*measurements, fit.model, basis)))
        # An estimated offset becomes a mode of its own group, so that later data can still correct it.
        if term.evidence.learn_offset:
            group = Group.of(own, wide_offset(term.offset), [term.to_source(None)], knowledge.grid, fit.model.pyramid)
            groups += (replace(group, found={"offset": term.offset}),)
        else:
            data += own  # Λ += Hᵀ W H and η += Hᵀ W y
    return replace(knowledge, model=fit.model, data=data, groups=groups)


def with_records(updated: Knowledge, before: Knowledge, fit: Fit) -> Knowledge:
    """Add all else that the fit's terms leave: their support, layers and sources."""
    support, layers, sources = before.support, dict(before.layers), before.sources
    for index, (term, disagreement) in enumerate(zip(fit.terms, disagreements(fit, before), strict=True)):
        support = support + _support(term).reshape(support.shape)
        for name, layer in term.evidence.layers.items():
            layers[name] = _overlay(layer, layers.get(name))
        source = term.to_source(fit.misfits[index] if fit.misfits else None)
        sources = with_source(sources, replace(source, disagreement=disagreement))
    return replace(updated, support=support, layers=layers, sources=sources)


def with_source(sources: tuple[Source, ...], new: Source) -> tuple[Source, ...]:
    """Append a source, with a warning if the same data are there already."""
    if {source.digest for source in sources} & {new.digest, *new.notes.get("made_of", ())}:
        warn(f"{new.name}: these data were added before. Counted twice, they make sigma too small.")
    return (*sources, new)


def wide_offset(found: Estimate) -> ErrorModel:
    return ErrorModel(SourceError(offset=_WIDE_OFFSET * (abs(found.mean) + found.sigma)))


def _support(term: DataTerm) -> np.ndarray:
    evidence = term.evidence
    if evidence.support is not None:
        return np.asarray(evidence.support, np.uint32)
    counted = np.repeat(~term.set_aside, np.diff(evidence.rows.indptr))
    return np.bincount(evidence.rows.indices[counted], minlength=evidence.rows.shape[1]).astype(np.uint32)


def _overlay(new: np.ndarray, old: np.ndarray | None) -> np.ndarray:
    """Return a new layer, with the old one showing where it is NaN."""
    new = np.asarray(new, np.float32)
    return new if old is None or old.shape != new.shape else np.where(np.isnan(new), old, new)


def _example_prior() -> str:
    return (
        f"{option('prior')} exponential:sigma=5,length=30"
        if names_flags()
        else "`prior=priors.Exponential(sigma=5, length=30)`"
    )
