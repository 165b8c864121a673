"""The contract of a stationary prior: supply its spectrum or its covariance, and inherit the rest."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec.exceptions import LARGEST, InputError
from surfrec.grid import Grid
from surfrec.priors._hankel import spectrum_of, variance_of, variogram_of


@dataclass(frozen=True)
class Auto:
    """Learn the power in each octave from the first data.

    Parameters
    ----------
    aspect : float
        As for `Prior`.
    local : bool
        Also learn where the surface is rough and where it is smooth.

    Examples
    --------
    >>> from surfrec import Surface
    >>> Surface(Grid((8, 8)), Auto(local=False)).prior
    Auto(aspect=1.0, local=False)
    """

    aspect: float = 1.0
    local: bool = True

    def __post_init__(self) -> None:
        if not 0 < self.aspect < np.inf:
            raise InputError(f"aspect must be a positive number, not {self.aspect}.")


@dataclass(frozen=True, eq=False)
class Prior:
    """A stationary Gaussian surface about an unknown mean. Distances are in ground units.

    A parameter that is None is learned from the first data. Two priors can be added, as for hills with boulders.
    For a prior of your own, override `spectrum` or `covariance`, or both. Each follows from the other. They must be
    the same in every direction, but for `aspect`. A result stores such a prior as a table of its spectrum.

    Parameters
    ----------
    aspect : float
        Features are this many times as long along y as along x.

    Examples
    --------
    >>> from surfrec.priors import Exponential
    >>> prior = Exponential(sigma=1, length=10, aspect=3)
    >>> bool(prior.covariance(5, 0) == prior.covariance(0, 15))
    True
    >>> class Spherical(Prior):
    ...     def covariance(self, dx, dy=0.0):
    ...         reach = np.minimum(np.hypot(dx, dy) / 20, 1)
    ...         return 1 - 1.5 * reach + 0.5 * reach**3
    >>> float((Spherical() + Exponential(sigma=2, length=100)).covariance(0))
    5.0
    """

    aspect: float = field(default=1.0, kw_only=True)
    _parameters: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name in ("aspect", *self._parameters):
            value = getattr(self, name)
            if value is not None and not 1 / LARGEST < value < LARGEST:
                raise InputError(
                    f"the prior's {name} must be a positive number, from {1 / LARGEST:g} to {LARGEST:g}, not {value}."
                )

    def __add__(self, other: "Prior") -> "Prior":
        """Return the prior of the sum of two independent surfaces."""
        return PriorSum((self, other), aspect=self.aspect) if isinstance(other, Prior) else NotImplemented

    @property
    def unknown(self) -> tuple[str, ...]:
        """The names of the parameters that are left to learn."""
        return tuple(name for name in self._parameters if getattr(self, name) is None)

    def variogram(self, dx: ArrayLike, dy: ArrayLike = 0.0) -> FloatArray:
        """Find half the variance of the difference between two heights.

        Parameters
        ----------
        dx, dy : array_like
            How far apart they are.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from surfrec.priors import Exponential
        >>> round(float(Exponential(sigma=1, length=10).variogram(10)), 3)
        0.632
        """
        self._require_complete()
        return self._radial_variogram(np.hypot(dx, np.divide(dy, self.aspect)))

    def covariance(self, dx: ArrayLike, dy: ArrayLike = 0.0) -> FloatArray:
        """Find the covariance of two heights.

        Parameters
        ----------
        dx, dy : array_like
            How far apart they are.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from surfrec.priors import Exponential
        >>> round(float(Exponential(sigma=1, length=10).covariance(10)), 3)
        0.368
        """
        return -self.variogram(dx, dy) + self._variance()

    def spectrum(self, kx: ArrayLike, ky: ArrayLike = 0.0) -> FloatArray:
        """Find the Fourier transform of the covariance.

        Parameters
        ----------
        kx, ky : array_like
            Wavenumbers, in radians per ground unit.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from surfrec.priors import Exponential
        >>> round(float(Exponential(sigma=1, length=1).spectrum(0)), 3)
        6.283
        """
        self._require_complete()
        return self.aspect * self._radial_spectrum(np.hypot(kx, np.multiply(ky, self.aspect)))

    def sample(self, grid: Grid, *, seed: int | np.random.Generator | None = None) -> FloatArray:
        """Draw a surface with a mean of zero and this covariance. Opposite edges are not joined.

        Parameters
        ----------
        grid : Grid
            Where to draw it.
        seed : int or numpy.random.Generator, optional
            For a draw that can be repeated.

        Returns
        -------
        ndarray, (rows, columns)

        Examples
        --------
        >>> from surfrec.priors import Exponential
        >>> Exponential(sigma=1, length=10).sample(Grid((8, 12)), seed=0).shape
        (8, 12)
        """
        from surfrec.priors._realizations import sample_fields

        return next(sample_fields(self.covariance, grid.shape, grid.spacing, np.random.default_rng(seed)))

    def _require_complete(self) -> None:
        if self.unknown:
            raise InputError(f"this needs a value for the prior's {' and '.join(self.unknown)}.")

    def _variance(self) -> float:
        return float(self.covariance(0.0, 0.0)) if self._overrides("covariance") else variance_of(self._radial_spectrum)

    def _radial_variogram(self, distance: FloatArray) -> FloatArray:
        if self._overrides("covariance"):
            return self._variance() - self.covariance(distance, 0.0)
        return variogram_of(self._radial_spectrum, distance)

    def _radial_spectrum(self, wavenumber: FloatArray) -> FloatArray:
        if self._overrides("spectrum"):
            return self.spectrum(wavenumber, 0.0) / self.aspect
        if self._overrides("covariance"):
            return spectrum_of(lambda distance: self.covariance(distance, 0.0), wavenumber)
        raise TypeError(f"{type(self).__name__} must define `spectrum` or `covariance`.")

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Prior, method)


@dataclass(frozen=True, repr=False)
class PriorSum(Prior):
    """What `prior + prior` gives."""

    parts: tuple[Prior, ...]

    def __post_init__(self) -> None:
        if unknown := [name for part in self.parts for name in part.unknown]:
            raise InputError(f"only complete priors can be added. Give the {unknown[0]}, or let `Auto` learn the sum.")
        if not all(np.isclose(part.aspect, self.aspect) for part in self.parts):
            raise InputError("only priors of the same aspect can be added.")

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def _variance(self) -> float:
        return sum(float(part.covariance(0.0, 0.0)) for part in self.parts)

    def _radial_variogram(self, distance: FloatArray) -> FloatArray:
        return np.sum([part.variogram(distance, 0.0) for part in self.parts], axis=0)

    def _radial_spectrum(self, wavenumber: FloatArray) -> FloatArray:
        return np.sum([part.spectrum(wavenumber, 0.0) for part in self.parts], axis=0) / self.aspect
