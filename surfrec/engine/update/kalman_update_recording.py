"""The last step of an update: what the fit found goes into the knowledge, and the evidence is dropped."""

from dataclasses import replace

import numpy as np

from surfrec._arrays import BoolArray
from surfrec._threads import at_once
from surfrec.engine.basis.node_rows import pool_on_basis
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.update.data_terms import DataTerm
from surfrec.engine.update.disagreement import disagreements
from surfrec.engine.update.fit import Fit
from surfrec.error_model import ErrorModel, SourceError
from surfrec.estimate import Estimate
from surfrec.exceptions import warn
from surfrec.source import Source

_WIDE_OFFSET = 1000.0  # times the offset that was found: a prior so wide that it pulls by a millionth at most


def recorded(before: Knowledge, fit: Fit, basis: BoolArray | None = None) -> Knowledge:
    """Return the knowledge `with_data` and `with_records`."""
    noted, updated, _ = at_once(
        lambda: with_records(before, before, fit),
        lambda: with_data(before, fit, basis),
        lambda: fit.model.pyramid.parents,  # which any solve needs next
    )
    return replace(noted, model=updated.model, data=updated.data, groups=updated.groups)


def with_data(knowledge: Knowledge, fit: Fit, basis: BoolArray | None = None) -> Knowledge:
    """Add the fit's terms to Λ and η, which is the Generalized Kalman Filter's update. A `basis` is kept to."""
    data, groups = knowledge.data, knowledge.groups
    for term, weights in zip(fit.terms, fit.weights(), strict=True):
        measurements = (term.rows, term.evidence.values, weights)
        own = DataFactor.of(*(measurements if basis is None else pool_on_basis(*measurements, fit.model, basis)))
        if term.evidence.learn_offset:  # it stays open to later data, as the one mode of a group
            group = Group.of(own, wide_offset(term.offset), [term.to_source(None)], knowledge.grid, fit.model.pyramid)
            groups += (replace(group, found={"offset": term.offset}),)
        else:
            data += own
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
