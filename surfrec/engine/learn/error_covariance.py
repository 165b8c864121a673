"""Estimate the size of a source's systematic error from its differences to the reference, by marginal likelihood.

The differences are a Gaussian process: a few modes, a Matérn field and white noise. They are few enough for dense
algebra. The sizes are posterior averages over a grid of values. With few points that is cautious, where the maximum of
the likelihood would often be at zero.

Rasmussen and Williams (2006, chapter 5) give the marginal likelihood.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.knowledge.error_groups import ErrorPrior
from surfrec.error_model import SourceError
from surfrec.estimate import Estimate

_SMOOTHNESSES = (0.5, 1.5)
_ODDS = (10.0, 1.0)  # prior odds of each smoothness; a field that is wrongly taken for smooth gets too small a sigma
_LENGTHS, _SIGMAS, _WHITES = 10, np.geomspace(0.03, 5, 22), np.append(0, np.geomspace(0.03, 1.5, 12))  # in spreads
_USUAL_LENGTH, _LENGTH_SPREAD = 0.1, 1.5  # of the extent, and in its logarithm; they matter only for a few points
_WIDE_OFFSET, _WIDE_TILT = 10.0, 3.0  # an unknown mode's prior sigma, in typical differences at the source's edge


class Kernel(NamedTuple):
    smoothness: float  # 0.5 or 1.5, for which Matérn's correlation has a closed form
    length: float

    def correlation(self, places: FloatArray) -> FloatArray:
        distances = np.hypot(*(np.subtract.outer(along, along) for along in places.T))
        scaled = (2 * self.smoothness) ** 0.5 * distances / self.length
        return np.exp(-scaled) * (1 if self.smoothness == 0.5 else 1 + scaled)


@dataclass(frozen=True, eq=False)
class Differences:
    """A source minus the reference, at some places.

    Attributes
    ----------
    places : (count, 2), east and north of the source's pivot, in ground units.
    noise_variance : what the noise of both explains of each value.
    named_modes : (count, modes), one sigma of each named mode at those places.
    cell, extent : the size of the source's cells, and of the source.
    known_covariance : what the values have beyond `noise_variance`: uneven noise, and the fields that cameras state.
    usual_spread : the size of the field, if the places are too few to show any.
    spectra : each kernel's eigenvalues and eigenvectors, which other values at the same places reuse.
    """

    places: FloatArray
    values: FloatArray
    noise_variance: float
    named_modes: FloatArray
    cell: float
    extent: float
    known_covariance: FloatArray
    usual_spread: float = 0.0
    spectra: dict[Kernel, tuple[FloatArray, FloatArray]] = field(default_factory=dict)

    @property
    def plane(self) -> FloatArray:
        return np.column_stack([np.ones(len(self.values)), self.places])

    def modes_under(self, prior: ErrorPrior) -> FloatArray:
        """Return (count, modes): one sigma of each mode."""
        return np.column_stack([self.plane * [prior.offset, prior.tilt, prior.tilt], self.named_modes])

    def covariance_under(self, prior: ErrorPrior) -> FloatArray:
        modes = self.modes_under(prior)
        covariance = (
            modes @ modes.T + self.known_covariance + (self.noise_variance + prior.white**2) * np.eye(len(modes))
        )
        return covariance + prior.sigma**2 * Kernel(prior.smoothness, prior.length).correlation(self.places)

    def modes_given(self, prior: ErrorPrior, sigmas: Mapping[str, float]) -> dict[str, Estimate]:
        """Return the factor on each mode that is present. `sigmas` are those of `Group.mode_sigmas`."""
        modes = self.modes_under(prior)
        gain = np.linalg.solve(self.covariance_under(prior), modes).T
        errors = np.sqrt((1 - np.diag(gain @ modes)).clip(0))
        found = zip(sigmas.items(), gain @ self.values, errors, strict=True)
        return {
            name: Estimate(float(sigma * mean), float(sigma * error)) for (name, sigma), mean, error in found if sigma
        }

    def left_out(self, prior: ErrorPrior) -> tuple[FloatArray, FloatArray]:
        """Return each value minus what the others predict, and the sigma of that."""
        precision = np.linalg.inv(self.covariance_under(prior))
        return precision @ self.values / np.diag(precision), np.diag(precision) ** -0.5

    def taken(self, kept: np.ndarray) -> "Differences":
        of_each = {name: getattr(self, name)[kept] for name in ("places", "values", "named_modes")}
        return replace(self, spectra={}, known_covariance=self.known_covariance[np.ix_(kept, kept)], **of_each)


def learn_error(differences: Differences, stated: SourceError) -> ErrorPrior:
    """Fill in the unknown sizes. Modes get a wide prior, and a field the size that the differences suggest."""
    typical = float(np.sqrt(np.mean(differences.values**2) + differences.noise_variance))
    prior = ErrorPrior.stated_by(stated)._replace(
        offset=_WIDE_OFFSET * typical if stated.offset is None or stated.scale != 0 else stated.offset,
        tilt=_WIDE_TILT * typical / (differences.extent / 2) if stated.tilt is None else stated.tilt,
    )
    if stated.sigma == 0 or (stated.sigma and stated.length):
        return prior

    spread = _spread_about_plane(differences)
    sigmas = spread * _SIGMAS if stated.sigma is None else np.array([stated.sigma])
    whites = spread * _WHITES if stated.sigma is None else np.zeros(1)
    lengths = np.geomspace(2 * differences.cell, max(differences.extent / 2, 4 * differences.cell), _LENGTHS)
    lengths = np.array([stated.length]) if stated.length else lengths
    # A stated field is rough, as `SourceError` says. So is one whose roughness a camera's own field would hide.
    is_rough = stated.length or stated.sigma or differences.known_covariance.any()
    smoothnesses = _SMOOTHNESSES[:1] if is_rough else _SMOOTHNESSES

    logs = np.array(
        [
            _log_likelihoods(differences, prior, Kernel(*kernel), sigmas, whites)
            for kernel in product(smoothnesses, lengths)
        ]
    ).reshape(len(smoothnesses), len(lengths), len(sigmas), len(whites))
    logs -= (np.log(lengths / (_USUAL_LENGTH * differences.extent)) ** 2 / (2 * _LENGTH_SPREAD**2))[:, None, None]
    weights = np.exp(logs - logs.max())

    # Sigma and length trade off against each other, so each parameter is chosen given those before it.
    smoothest = int((weights.sum(axis=(1, 2, 3)) * _ODDS[: len(smoothnesses)]).argmax())
    length = round(np.average(np.arange(len(lengths)), weights=weights[smoothest].sum(axis=(1, 2))))
    given = np.exp(logs[smoothest, length] - logs[smoothest, length].max())
    return prior._replace(
        sigma=float(np.average(sigmas**2, weights=given.sum(axis=1)) ** 0.5),
        white=float(np.average(whites**2, weights=given.sum(axis=0)) ** 0.5),
        length=float(lengths[length]),
        smoothness=smoothnesses[smoothest],
    )


def _spread_about_plane(differences: Differences) -> float:
    """Return the scale of the field. Too few places to show one leave it that of the differences themselves."""
    values, plane = differences.values, differences.plane
    freedom = len(values) - 3
    if freedom < 3:
        return max(float(np.sqrt(np.mean(values**2) + differences.noise_variance)) / 3, differences.usual_spread)
    left = values - plane @ np.linalg.lstsq(plane, values)[0]
    return float(np.sqrt(max(float(left @ left) / freedom, differences.noise_variance)))


def _log_likelihoods(
    differences: Differences, prior: ErrorPrior, kernel: Kernel, sigmas: FloatArray, whites: FloatArray
) -> FloatArray:
    """Return the log likelihood for (sigmas, whites). In the kernel's eigenbasis, all but the modes is diagonal."""
    if kernel not in differences.spectra:
        differences.spectra[kernel] = np.linalg.eigh(kernel.correlation(differences.places))
    powers, directions = differences.spectra[kernel]
    columns = directions.T @ np.column_stack([differences.modes_under(prior), differences.values])
    known = differences.noise_variance + np.median(np.diag(differences.known_covariance))
    variances = sigmas[:, None, None] ** 2 * powers.clip(0) + whites[:, None] ** 2 + known

    products = np.tensordot(1 / variances, columns[:, :, None] * columns[:, None, :], 1)
    precision = products[..., :-1, :-1] + np.eye(columns.shape[1] - 1)
    gradient = products[..., :-1, -1:]
    misfit = products[..., -1, -1] - np.sum(gradient * np.linalg.solve(precision, gradient), axis=(-2, -1))
    return -(misfit + np.log(variances).sum(axis=-1) + np.linalg.slogdet(precision)[1]) / 2
