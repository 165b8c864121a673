"""The Generalized Kalman Filter's update on the pyramid: an addition to Λ and η."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec.engine.basis.attaching import pool_on_basis
from surfrec.engine.basis.model import Model
from surfrec.engine.basis.pyramid import QUADRATIC
from surfrec.engine.knowledge.data_factor import Knowledge
from surfrec.engine.knowledge.shared_field import Shared
from surfrec.engine.posterior.state import State
from surfrec.engine.update.data_terms import Misfit, Term
from surfrec.engine.update.fit import Fit, first_guess
from surfrec.engine.update.outliers import GROSS
from surfrec.errors import InputError, NothingSeenError, warn
from surfrec.evidence import Evidence, SharedError
from surfrec.grid import Grid
from surfrec.priors import Auto, Prior

RESIDUAL_EDGES = np.linspace(-5, 5, 41)  # of the histogram that a source's report keeps


def begin(grid: Grid, prior: Prior | Auto, evidence: Sequence[Evidence], *, cubic: bool = True) -> State:
    """The state after the first data, from which an open prior is learned."""
    if isinstance(prior, Prior) and not prior.unknown:
        plain = not any(each.jumps or each.rows.data.min(initial=0) < 0 for each in evidence)  # no cuts or slopes
        return add(State.blank(grid, prior, Model.of(prior, grid, None if plain and cubic else QUADRATIC)), evidence)
    evidence = _usable(evidence, grid)
    if (count := sum(len(each.values) for each in evidence)) < 3:
        raise InputError(
            f"{evidence[0].name}: {count} measurement(s) are too few to learn a prior from. "
            "Give a complete one, as in --prior exponential:sigma=5,length=30."
        )
    model = first_guess(grid, prior.aspect, evidence)
    fit = Fit(grid, model, Knowledge.none(model.pyramid.size), evidence)
    learned = fit.learn(prior, cubic=cubic)
    blank = State.blank(grid, learned, fit.model)
    return _store(replace(blank, prior_errors=fit.errors, learned=isinstance(prior, Auto)), fit)


def add(state: State, evidence: Sequence[Evidence], *, keep_basis: bool = False) -> State:
    evidence = _usable(evidence, state.grid)
    if state.base is not None:
        evidence = [less_base(each, state.base) for each in evidence]
    if keep_basis:  # screening would need the full basis, whose cost this is meant to spare
        evidence = [replace(each, screen=False) for each in evidence]
    fit = Fit(state.grid, state.model, state.knowledge, evidence)
    if not keep_basis and all(_is_plain(each, state.grid) for each in evidence) and (done := _by_lines(state, fit)):
        return done
    fit.settle()
    return _store(state, fit, keep_basis=keep_basis)


def less_base(evidence: Evidence, base: FloatArray) -> Evidence:
    values = evidence.values - evidence.rows @ base.ravel()
    for axis in np.flatnonzero(np.array(base.shape) > 1) if evidence.shifts is not None else ():
        values -= evidence.shifts[:, axis] * (evidence.rows @ np.gradient(base, axis=int(axis)).ravel())  # type: ignore[index]
    return replace(evidence, values=values)


def _is_plain(evidence: Evidence, grid: Grid) -> bool:
    """Complete, and with nothing to learn."""
    return (
        evidence.rows.nnz == len(evidence.values) == grid.size
        and evidence.tails == np.inf
        and not (evidence.learn_noise or evidence.learn_offset)
    )


def _by_lines(state: State, fit: Fit) -> State | None:
    """The update, if the line-by-line smoother applies and sees no spike, so that the pyramid need not be solved."""
    if not state.is_stationary or fit.model is not state.model:
        return None
    updated = _store(state, fit)
    if updated.linewise is None:
        return None
    screened = any(term.is_robust for term in fit.terms)
    return updated if not screened or np.abs(updated.linewise.left_out()).max() < GROSS else None


def _usable(evidence: Sequence[Evidence], grid: Grid) -> list[Evidence]:
    for each in evidence:
        if each.rows.shape[1] != grid.size:
            raise InputError(f"{each.name}: its rows span {each.rows.shape[1]} cells, but the grid has {grid.size}.")
    empty = ", ".join(dict.fromkeys(each.name for each in evidence if not each.rows.nnz))
    if not any(each.rows.nnz for each in evidence):
        raise NothingSeenError(
            f"{empty or 'data'}: no measurement falls on the grid. Check the coordinates and the CRS."
        )
    if empty:
        warn(f"{empty}: no measurement falls on the grid.")
    return [each for each in evidence if each.rows.nnz]


def _store(state: State, fit: Fit, *, keep_basis: bool = False) -> State:
    knowledge, support, layers, sources = (state.knowledge, state.support, dict(state.layers), list(state.sources))
    weights = fit.weights()
    for index, (term, weight) in enumerate(zip(fit.terms, weights, strict=True)):
        data = (term.rows, term.values, weight)
        knowledge += Knowledge.of(*(pool_on_basis(*data, fit.model, state.basis) if keep_basis else data))
        support = support + _support(term).reshape(state.grid.shape)
        layers |= {name: _over(layer, layers.get(name)) for name, layer in term.evidence.layers.items()}
        report = _report(term, fit.misfits[index] if fit.misfits else None)
        if any(source.get("digest") == report["digest"] for source in sources):
            warn(f"{report['name']}: these data were added before. Counted twice, they make sigma too small.")
        sources.append(report)
    updated = replace(
        state,
        model=fit.model,
        knowledge=knowledge,
        support=support,
        shared=_shared(state, fit.terms, weights),
        layers=layers,
        sources=tuple(sources),
    )
    if fit.posterior and not keep_basis:
        updated.adopt(fit.posterior)
    return updated


def _over(new: np.ndarray, old: np.ndarray | None) -> np.ndarray:
    """A new layer, with the old one showing where it is NaN."""
    new = np.asarray(new, np.float32)
    return new if old is None or old.shape != new.shape else np.where(np.isnan(new), old, new)


def _support(term: Term) -> np.ndarray:
    evidence = term.evidence
    if evidence.support is not None:
        return np.asarray(evidence.support, np.uint32)
    counted = np.repeat(~term.set_aside, np.diff(evidence.rows.indptr))
    return np.bincount(evidence.rows.indices[counted], minlength=evidence.rows.shape[1]).astype(np.uint32)


def _shared(state: State, terms: Sequence[Term], weights: Sequence[FloatArray]) -> Shared | None:
    if state.shared is None and not any(t.evidence.shared or t.offset_variance for t in terms):
        return None
    shape, knowledge, total = state.grid.shape, state.knowledge, state.shared
    if total is None:
        diagonal = knowledge.sums - knowledge.links.sum(axis=0) - knowledge.links.sum(axis=1)
        total = Shared.of(np.zeros(shape), diagonal[: state.grid.size].reshape(shape), 1.0)
    for term, weight in zip(terms, weights, strict=True):
        per_cell = (term.evidence.rows.power(2).T @ weight).reshape(shape)
        error = term.evidence.shared or SharedError(np.full(shape, term.offset_variance**0.5), 10.0 * max(shape))
        sigma = np.nan_to_num(error.sigma)
        # Cells between the data share their error too, until any real datum says otherwise.
        per_cell += (sigma > 0) * 1e-6 * np.median(per_cell[per_cell > 0])
        total += Shared.of(sigma, per_cell, error.length)
    return total


def _report(term: Term, misfit: Misfit | None) -> dict[str, Any]:
    evidence, digest = term.evidence, hashlib.sha1(usedforsecurity=False)
    for part in (evidence.values, evidence.rows.indices):
        digest.update(np.ascontiguousarray(part).data)
    sample = slice(None, None, max(len(evidence.values) // 50_000, 1))
    report: dict[str, Any] = {
        "name": evidence.name,
        "measurements": len(evidence.values),
        "noise": term.scale * float(np.median(evidence.noise[sample])),
        "noise_learned": evidence.learn_noise,
        "tails": None if term.tails == np.inf else term.tails,
        "set_aside": int(np.count_nonzero(term.set_aside)),
        "digest": digest.hexdigest(),
        **evidence.notes,
    }
    if evidence.learn_offset:
        report |= {"offset": term.offset, "offset_sigma": term.offset_variance**0.5}
    if misfit is not None:
        z = np.divide(*misfit.left_out())[sample]
        histogram = np.histogram(z.clip(-5, 5), RESIDUAL_EDGES)[0].tolist()
        report["residuals"] = {"spread": robust_sigma(z), "within95": float(np.mean(np.abs(z) <= 1.96))}
        report["residuals"]["histogram"] = histogram
    return report
