"""The last step of an update: what the fit found goes into the knowledge, and the evidence is dropped."""

from dataclasses import replace

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.basis.attaching import pool_on_basis
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.knowledge.shared_field import SharedField
from surfrec.engine.update.aligning.disagreement import disagreements
from surfrec.engine.update.data_terms import DataTerm
from surfrec.engine.update.fit import Fit
from surfrec.errors import warn
from surfrec.evidence import SharedError
from surfrec.source import Source


def with_data(knowledge: Knowledge, fit: Fit, basis: BoolArray | None = None) -> Knowledge:
    """Add the fit's terms to Λ and η, which is the Generalized Kalman Filter's update. A `basis` is kept to."""
    data = knowledge.data
    for term, weights in zip(fit.terms, fit.weights(), strict=True):
        measurements = (term.rows, term.values, weights)
        data += DataFactor.of(*(measurements if basis is None else pool_on_basis(*measurements, fit.model, basis)))
    return replace(knowledge, model=fit.model, data=data)


def with_records(updated: Knowledge, before: Knowledge, fit: Fit) -> Knowledge:
    """Add all else that the fit's terms leave: their support, layers, shared errors and sources."""
    support, layers, sources = before.support, dict(before.layers), before.sources
    for index, (term, disagreement) in enumerate(zip(fit.terms, disagreements(fit, before), strict=True)):
        support = support + _support(term).reshape(support.shape)
        for name, layer in term.evidence.layers.items():
            layers[name] = _overlay(layer, layers.get(name))
        source = term.to_source(fit.misfits[index] if fit.misfits else None)
        sources = with_source(sources, replace(source, disagreement=disagreement))
    return replace(updated, support=support, layers=layers, sources=sources, shared=_shared_field(before, fit))


def with_source(sources: tuple[Source, ...], new: Source) -> tuple[Source, ...]:
    """Append a source, with a warning if the same data are there already."""
    if any(source.digest == new.digest for source in sources):
        warn(f"{new.name}: these data were added before. Counted twice, they make sigma too small.")
    return (*sources, new)


def offset_as_shared_error(sigma: float, shape: tuple[int, int], extent: int) -> SharedError:
    """Return the doubt in a source's offset as an error that is alike all over a grid of this extent in cells."""
    return SharedError(np.full(shape, sigma), 10.0 * extent)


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


def _shared_field(before: Knowledge, fit: Fit) -> SharedField | None:
    total, shape = before.shared, before.grid.shape
    if total is None:
        if not any(term.evidence.shared or term.offset.sigma for term in fit.terms):
            return None
        earlier_weight = before.data.diagonal()[: before.grid.size].reshape(shape)
        total = SharedField.of(np.zeros(shape), earlier_weight, 1.0)
    for term, weights in zip(fit.terms, fit.weights(), strict=True):
        total += _field_of(term, weights, shape)
    return total


def _field_of(term: DataTerm, weights: FloatArray, shape: tuple[int, int]) -> SharedField:
    error = term.evidence.shared or offset_as_shared_error(term.offset.sigma, shape, max(shape))
    sigma = np.nan_to_num(error.sigma)
    weight = (term.evidence.rows.power(2).T @ weights).reshape(shape)
    # Cells between the data share their error too, until any real datum says otherwise.
    weight += (sigma > 0) * 1e-6 * np.median(weight[weight > 0])
    return SharedField.of(sigma, weight, error.length)
