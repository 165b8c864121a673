"""One input to a surface: which it is, and what was found of its noise and its offset."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.camera import Camera
from surfrec.error_model import ErrorModel
from surfrec.estimate import Estimate
from surfrec.evidence import DisparityScale, Evidence, in_unit_of, state_conversion, terms_of, without_terms
from surfrec.grid import Grid

RESIDUAL_EDGES = np.linspace(-5, 5, 41)  # in sigmas, of the histogram of a source's residuals


class Position(NamedTuple):
    """Identifies one input of an update. It is the same on every window of a grid.

    Two cameras never have the same one, whatever they are called. Within a camera, pieces are told apart by their
    `label` and by how many with that label came before, so that a camera may leave out those that see nothing.
    """

    camera: int = 0
    label: str = ""
    repeat: int = 0


class Piece(NamedTuple):
    """One source's evidence on its way into the filter, with the terms of its error taken out as `errors`.

    `noise_is_estimate` says that its noise was learned elsewhere in the scene, and may differ here.
    """

    evidence: Evidence
    position: Position = Position()
    errors: ErrorModel | None = None
    noise_is_estimate: bool = False

    def in_unit_of(self, grid: Grid) -> "Piece":
        factor = state_conversion(self.evidence.unit, grid)
        if factor == 1:
            return self
        return self._replace(evidence=in_unit_of(grid, self.evidence), errors=self.errors and self.errors.times(factor))


def pieces_of(camera: Camera, number: int, grid: Grid, mean: FloatArray | None = None) -> Iterator[Piece]:
    """Ask the camera that is `number` in its update, and give each piece of its evidence a position."""
    answer = camera.evidence(grid, mean)
    seen: Counter[str] = Counter()
    for evidence in [answer] if isinstance(answer, Evidence) else answer:
        errors = ErrorModel.of(terms_of(evidence, grid), grid.shape, evidence.name)
        yield Piece(without_terms(evidence), Position(number, evidence.name, seen[evidence.name]), errors)
        seen[evidence.name] += 1


def digest_of(evidence: Evidence) -> str:
    """Return a fingerprint of the values and of where they lie, by which the same data are known again."""
    digest = hashlib.sha1(usedforsecurity=False)
    for part in (evidence.values, evidence.rows.indices):
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()


@dataclass(frozen=True, kw_only=True)
class Source:
    """What a surface keeps of one input. `name` is for people, and nothing is looked up by it.

    `position` holds for the update that added the source. Afterwards its place in the surface's list, and
    its `digest`, say which it is.
    """

    name: str
    digest: str
    measurements: int
    noise: float  # the median sigma
    noise_learned: bool
    tails: float | None  # the degrees of freedom of Student's t; None is Gaussian
    set_aside: int
    offset: Estimate | None = None
    residuals: Mapping[str, Any] | None = None
    disparity: DisparityScale | None = None
    disagreement: float | None = None  # its typical difference to the other data, if that is far beyond noise
    tallest_wall: float | None = None  # that of its evidence
    notes: Mapping[str, Any] = field(default_factory=dict)
    position: Position = field(default=Position(), compare=False)

    def to_record(self) -> dict[str, Any]:
        """Return the flat form that files hold and users see."""
        record = {key: getattr(self, key) for key in _PLAIN_KEYS}
        if self.offset is not None:
            record |= {"offset": self.offset.mean, "offset_sigma": self.offset.sigma}
        if self.residuals is not None:
            record["residuals"] = self.residuals
        if self.disparity is not None:
            record["stereo"] = self.disparity._asdict()
        record |= {key: size for key in _OPTIONAL_SIZES if (size := getattr(self, key)) is not None}
        return record | {key: note for key, note in self.notes.items() if key not in record}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Source":
        """Undo `to_record`. What has no known key, or not the form that goes with it, is a note."""
        notes = dict(record)
        known = {key: notes.pop(key) for key in _PLAIN_KEYS}
        if {"offset", "offset_sigma"} <= notes.keys():
            known["offset"] = Estimate(notes.pop("offset"), notes.pop("offset_sigma"))
        if _has_keys(notes.get("residuals"), "spread", "within95", "histogram"):
            known["residuals"] = notes.pop("residuals")
        if _has_keys(notes.get("stereo"), *DisparityScale._fields):
            known["disparity"] = DisparityScale(**notes.pop("stereo"))
        known |= {key: notes.pop(key) for key in _OPTIONAL_SIZES if isinstance(notes.get(key), float)}
        return cls(**known, notes=notes)


_OPTIONAL_SIZES = ("disagreement", "tallest_wall")
_PLAIN_KEYS = ("name", "measurements", "noise", "noise_learned", "tails", "set_aside", "digest")


def _has_keys(value: object, *keys: str) -> bool:
    return isinstance(value, Mapping) and set(value) == set(keys)


def edge_in_meshes(jump: float, sources: Sequence[Source]) -> float:
    """Return the step between neighbouring cells that a mesh does not span, or 0 if it spans all."""
    return jump and max([jump, *(source.tallest_wall or 0 for source in sources)])
