"""Systematic error, which does not average away. A source measures

    values = rows @ (surface + field + Σ factor · pattern) + noise

so there are two kinds of term: a `Field` is a smooth random surface, and a `Mode` is a known pattern times an unknown
factor. `SourceError` and `SharedError` are short ways to write the usual ones.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, as_floats
from surfrec.exceptions import InputError

STANDARD_MODES = ("offset", "tilt", "shift", "scale")  # whose patterns follow from the grid, or from the data
CAMERA_BIAS = "camera_bias"  # the mode that holds the part of an image camera's sigma that is common to the whole scene
PLANE = ("offset", "tilt_east", "tilt_north")


@dataclass(frozen=True, eq=False)
class Field:
    """An error that is a smooth random surface. Other data correct it within about its length of where they lie.

    Parameters
    ----------
    sigma : float, array_like or None
        Its standard deviation, in the unit of the data: one for all, or a raster. None has it learned.
    length : float or None
        That of its exponential correlation, in ground units. None has it learned, unless sigma is a raster.
        Data that are all slopes would take so rough a field for noise, so theirs has Matérn's smoothness of 1.5.

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> wavy = cameras.Heights(np.zeros((16, 16)), noise=0.01, error=Field(np.full((16, 16), 0.5), length=8))
    >>> round(float(reconstruct(wavy).sigma[8, 8]), 2)
    0.5
    """

    sigma: Any = None
    length: float | None = None


@dataclass(frozen=True, eq=False)
class Mode:
    """An error of known shape and unknown size. Other data correct it everywhere.

    Parameters
    ----------
    name : str
        What to call it in reports. `offset`, `tilt`, `shift` and `scale` need no pattern, and are as in `SourceError`.
    pattern : array_like, optional
        A raster of what a factor of 1 adds to the data.
    sigma : float or None
        The standard deviation of the factor. None has it found from other data.
    owner : str, optional
        The sensor that has this error. Modes of one name and one owner are one unknown, in every source and update.

    Examples
    --------
    One gauge reads the same too high each time, so two surveys with it are no more accurate than one:

    >>> from surfrec import cameras, reconstruct
    >>> zero = Mode("offset", sigma=2, owner="the gauge")
    >>> surveys = [cameras.Heights(np.full((8, 8), height), noise=0.01, error=zero) for height in (3.0, 3.01)]
    >>> round(float(reconstruct(*surveys).sigma[4, 4]), 2)
    2.0
    """

    name: str
    pattern: Any = None
    _: KW_ONLY
    sigma: float | None = 1.0
    owner: str | None = None


class SharedError(NamedTuple):
    """A `Field` whose length is counted in cells.

    Parameters
    ----------
    sigma : ndarray
        Its standard deviation in each cell of the grid.
    length : float
        The length of its exponential correlation, in cells.

    Examples
    --------
    >>> SharedError(np.full((4, 4), 0.5), length=10).length
    10
    """

    sigma: FloatArray
    length: float


@dataclass(frozen=True, kw_only=True)
class SourceError:
    """The usual systematic errors of a source. Better data then correct it, also far from where they lie.

    Each part is a standard deviation. 0 means that the source has no such error. None has it found from the
    reference, which is the data that have no error, or else from those whose error is stated.

    Parameters
    ----------
    sigma : float or None
        Of a smooth field. If this or its length is given, its correlation is exponential.
    length : float or None
        Of that field's correlation, in ground units.
    offset : float or None
        Of one height that is added to all.
    tilt : float or None
        Of a slope to the east and one to the north, in height per ground unit.
    shift : float or None
        Of a move to the east and one to the north, in ground units. None finds one of up to ten cells.
    scale : float or None
        Of the fraction by which the relief is too large. None finds any factor. The offset is found with it.

    Examples
    --------
    >>> from surfrec import cameras, priors, reconstruct
    >>> too_high = cameras.Heights(np.full((16, 16), 8.0), noise=0.1, error=SourceError(offset=10))
    >>> surveyed = cameras.Points([3.5], [3.5], [5.0], noise=0.01)
    >>> round(float(reconstruct(too_high, surveyed, prior=priors.Exponential(1, 10)).mean[2, 12]), 1)
    5.0
    """

    sigma: float | None = 0.0
    length: float | None = None
    offset: float | None = 0.0
    tilt: float | None = 0.0
    shift: float | None = 0.0
    scale: float | None = 0.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if value is not None and not (0 <= value < np.inf and (value or name != "length")):
                raise InputError(f"an error's {name} must be a positive number, not {value}.")

    @classmethod
    def unknown(cls) -> "SourceError":
        """Leave the field, the offset, the tilt and the shift to be estimated, as co-registration does.

        Returns
        -------
        SourceError

        Examples
        --------
        >>> SourceError.unknown().is_open
        True
        """
        return cls(sigma=None, offset=None, tilt=None, shift=None)

    @property
    def is_open(self) -> bool:
        """Whether it needs a comparison with the reference. A shift or a scale always does, whatever its size."""
        return has_unknown_size(self) or self.shift != 0 or self.scale != 0


Term = Field | Mode | SourceError
Terms = Term | Sequence[Term] | None


def as_terms(error: Terms) -> list[Term]:
    terms = [] if error is None else list(error) if isinstance(error, list | tuple) else [error]
    if strays := [term for term in terms if not isinstance(term, Term)]:
        raise InputError(f"{type(strays[0]).__name__} is no error term. Give a SourceError, a Field or a Mode.")
    return terms  # type: ignore[return-value]


def has_open_field(error: SourceError) -> bool:
    return error.sigma is None or bool(error.sigma and error.length is None)


def has_unknown_size(error: SourceError) -> bool:
    return has_open_field(error) or any(getattr(error, name) is None for name in STANDARD_MODES)


def combined(first: SourceError, second: SourceError) -> SourceError:
    """Return the sum of two independent errors.

    A size that either leaves unknown stays so, but a stated shift is kept.
    """
    sizes = {name: (getattr(first, name), getattr(second, name)) for name in ("sigma", *STANDARD_MODES)}
    both = {name: None if None in pair else math.hypot(*pair) for name, pair in sizes.items()}
    both["shift"] = both["shift"] or first.shift or second.shift or both["shift"]
    with_lengths = [each for each in (first, second) if each.length]
    length = max(with_lengths, key=lambda each: each.sigma or 0).length if with_lengths else None
    return SourceError(length=length, **both)


def in_other_unit(error: SourceError, factor: float) -> SourceError:
    """Return the same error for heights that are this many times as large."""
    heights = {name: size * factor for name in ("sigma", "offset", "tilt") if (size := getattr(error, name))}
    return replace(error, **heights)


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """All of one source's terms on one grid, in the form that the engine takes.

    Attributes
    ----------
    stated : those that have one size all over the grid.
    field_sigma, field_length : the field whose sigma is given cell by cell, as cameras give theirs.
    patterns : by name, what one sigma of each further mode adds to every cell.
    open_patterns : the names of those whose size is to be found.
    owners : by the name of a mode, its sensor.
    """

    stated: SourceError = field(default_factory=SourceError)
    field_sigma: FloatArray | None = None
    field_length: float = 1.0
    patterns: Mapping[str, FloatArray] = field(default_factory=dict)
    open_patterns: tuple[str, ...] = ()
    owners: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, terms: Iterable[Term], shape: tuple[int, int], source: str) -> "ErrorModel | None":
        """Sort and check a source's terms. Return None if they amount to no error."""
        model = cls()
        for term in terms:
            try:
                model = model._with_term(term, shape)
            except InputError as error:
                raise InputError(f"{source}: {error}") from None
        return model if model.stated != SourceError() or model.field_sigma is not None or model.patterns else None

    def times(self, factor: float) -> "ErrorModel":
        """Return the same error for values that are this many times as large."""
        return replace(
            self,
            stated=in_other_unit(self.stated, factor),
            field_sigma=None if self.field_sigma is None else self.field_sigma * np.float32(factor),
            patterns={name: pattern * factor for name, pattern in self.patterns.items()},
        )

    def _with_term(self, term: Term, shape: tuple[int, int]) -> "ErrorModel":
        if isinstance(term, SourceError):
            return replace(self, stated=combined(self.stated, term))
        if isinstance(term, Mode):
            return self._with_mode(term, shape)
        if np.ndim(term.sigma) == 0:
            return self._with_term(SourceError(sigma=term.sigma, length=term.length), shape)
        sigma = _raster(term.sigma, shape, "its field's sigma", np.float32)
        if not (term.length and 0 < term.length < np.inf and sigma.min() >= 0):
            raise InputError("a field whose sigma is a raster needs a positive length, and no negative sigma.")
        if self.field_sigma is None:
            return replace(self, field_sigma=sigma, field_length=float(term.length))
        powers = [np.sum(np.square(each, dtype=float)) + 1e-300 for each in (self.field_sigma, sigma)]
        length = float(np.average([self.field_length, term.length], weights=powers))
        return replace(self, field_sigma=np.hypot(self.field_sigma, sigma), field_length=length)

    def _with_mode(self, mode: Mode, shape: tuple[int, int]) -> "ErrorModel":
        name = mode.name
        if mode.sigma is not None and not 0 <= mode.sigma < np.inf:
            raise InputError(f"the sigma of its mode {name!r} must be a positive number, not {mode.sigma}.")
        if mode.pattern is None:
            return self._with_standard_mode(mode)
        if name in self.patterns:
            raise InputError(f"it has two modes by the name of {name!r}. Rename one.")
        name = f"{name}_pattern" if name in PLANE else name
        pattern = _raster(mode.pattern, shape, f"its mode {name!r}", getattr(mode.pattern, "dtype", float))
        return replace(
            self,
            patterns={**self.patterns, name: pattern if mode.sigma in (None, 1) else mode.sigma * pattern},
            open_patterns=self.open_patterns + (name,) * (mode.sigma is None),
            owners={**self.owners, **({name: str(mode.owner)} if mode.owner else {})},
        )

    def _with_standard_mode(self, mode: Mode) -> "ErrorModel":
        if mode.name not in STANDARD_MODES:
            raise InputError(
                f"its mode {mode.name!r} needs a pattern. Only {', '.join(STANDARD_MODES)} have their own."
            )
        owned = [name for name in PLANE if mode.owner and name.startswith(mode.name)]
        if mode.owner and not owned:
            raise InputError(f"a {mode.name} is found for each source alone, so it takes no owner. Give a pattern.")
        stated = combined(self.stated, SourceError(**{mode.name: mode.sigma}))
        return replace(self, stated=stated, owners={**self.owners, **dict.fromkeys(owned, str(mode.owner))})


def _raster(values: Any, shape: tuple[int, int], what: str, kind: Any) -> FloatArray:
    if np.shape(values) != shape:
        raise InputError(f"{what} has the shape {np.shape(values)}, the grid {shape}.")
    raster = as_floats(values, what, np.float32 if kind == np.float32 else np.float64)
    raster[np.isnan(raster)] = 0
    return raster
