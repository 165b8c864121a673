"""One source within an update: its rows on the pyramid, and what is being found of its noise, offset and spikes."""

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, robust_sigma
from surfrec.engine.basis.attaching import attach
from surfrec.engine.basis.model import Model
from surfrec.engine.learn.misfit import Misfit
from surfrec.engine.update.outliers import GROSS, find_spikes, likeliest_tails
from surfrec.estimate import Estimate
from surfrec.evidence import places_of
from surfrec.source import RESIDUAL_EDGES, Piece, Source, digest_of

_EXACT = 1e-8  # the variance of "exact" data, as a share of level 1's power
_SETTLED = 0.03  # the mean change in the log weights of heavy-tailed data at which reweighting stops
_REPORTED = 50_000  # measurements, at most, from which a source's figures are taken
_LEAST_STARTING_TRUST = 0.2  # for tails so heavy that they have no finite variance


class DataTerm:
    """The rounds of an update move these attributes, and the evidence itself stays as it came.

    Attributes
    ----------
    noise_factor : by which the evidence's noise is multiplied.
    learns_noise : whether that factor may still move.
    offset : what is taken off the values.
    tails : the degrees of freedom of the noise.
    """

    def __init__(self, piece: Piece, model: Model) -> None:
        self.evidence, self._position = piece.evidence, piece.position
        self.learns_noise = self.evidence.learn_noise
        self.noise_factor = 1.0
        if self.learns_noise:
            self.noise_factor = float(np.sqrt(model.power[0] / np.mean(self.evidence.noise**2)))
        self.offset = Estimate(0.0, 0.0)
        self.tails = np.inf if self.evidence.tails is None else self.evidence.tails
        self.is_robust = bool(self.evidence.noise.any()) and (self.evidence.screen or self.evidence.tails != np.inf)
        self._trust: FloatArray | float = 1.0  # the weight that heavy tails leave each measurement
        self._spike_variance: FloatArray | float = 0.0
        self.attach(model)

    def attach(self, model: Model) -> None:
        self._attached = attach(places_of(self.evidence), model)

    @property
    def rows(self) -> sparse.csr_array:
        """What each measurement reads of the pyramid's nodes."""
        return self._attached.rows

    @property
    def values(self) -> FloatArray:
        return self.evidence.values - self.offset.mean

    @property
    def noise_variance(self) -> FloatArray:
        """The variance of each measurement's noise, before any is down-weighted."""
        return (self.noise_factor * self.evidence.noise) ** 2

    @property
    def set_aside(self) -> BoolArray:
        return np.broadcast_to((self._spike_variance > 0) | (self._trust < 0.1), self.evidence.values.shape)

    def variances(self, model: Model) -> tuple[FloatArray, FloatArray]:
        """Return what each row enters a solve with, and what it would were it not down-weighted."""
        unexpressed = self._attached.omitted(model) + _EXACT * model.power[1]
        noise = self.noise_variance
        return noise / self._trust + (unexpressed + self._spike_variance), noise + unexpressed

    def misfit(self, mean: FloatArray, variance: FloatArray, given: FloatArray, ordinary: FloatArray) -> Misfit:
        """Compare the values with what a solution reads there. The last two arguments are from `variances`."""
        return Misfit(self.values - mean, variance, given, self.noise_variance / self._trust / given, ordinary)

    def simulate(self, surface: FloatArray, misfit: Misfit, rng: np.random.Generator) -> FloatArray:
        """Measure a known surface as these data were measured."""
        values = places_of(self.evidence).read(surface)
        # A raster has no detail within its cells, so points have that added as noise.
        share = misfit.noise_share if self.evidence.shifts is None else 1.0
        return values + np.sqrt(share * misfit.given_variance) * rng.standard_normal(len(values))

    def start_at_full_variance(self) -> None:
        """Heavy tails have more variance than their scale says. At first that would pass for rough ground."""
        self._trust = max(1 - 2 / self.tails, _LEAST_STARTING_TRUST)

    def reweight(self, misfit: Misfit, shape: tuple[int, int], *, learn_tails: bool) -> bool:
        """Do one round of robust weighting, and tell whether the weights changed enough to solve again."""
        if not self.is_robust:
            return False
        residual, sigma = misfit.left_out()
        spikes_changed = self.evidence.screen and self._screen(residual, residual / sigma, shape)
        if self.evidence.tails is None and learn_tails:
            before, self.tails = self.tails, likeliest_tails(residual / sigma)
            if self.learns_noise:  # the noise keeps its variance
                self.noise_factor *= ((1 - 2 / self.tails) / (1 - 2 / before)) ** 0.5
        trust = self._trust_under_tails(misfit) if self.tails < np.inf else 1.0
        trust_changed = bool(np.mean(np.abs(np.log(trust / self._trust))) > _SETTLED)
        self._trust = trust
        return spikes_changed or trust_changed

    def to_source(self, misfit: Misfit | None) -> Source:
        """Return what the surface keeps of these data."""
        evidence = self.evidence
        sample = slice(None, None, max(len(evidence.values) // _REPORTED, 1))
        return Source(
            name=evidence.name,
            position=self._position,
            digest=digest_of(evidence),
            measurements=len(evidence.values),
            noise=self.noise_factor * float(np.median(evidence.noise[sample])),
            noise_learned=evidence.learn_noise,
            tails=None if self.tails == np.inf else self.tails,
            set_aside=int(np.count_nonzero(self.set_aside)),
            offset=self.offset if evidence.learn_offset else None,
            residuals=None if misfit is None else _describe_residuals(np.divide(*misfit.left_out())[sample]),
            disparity=evidence.disparity,
            tallest_wall=evidence.tallest_wall,
            notes=evidence.notes,
        )

    def _trust_under_tails(self, misfit: Misfit) -> FloatArray:
        """Return the weights of the variational update of Student's t."""
        share = misfit.noise_share
        expected_square = share**2 * (misfit.residual**2 + misfit.variance)
        expected_square += share * (1 - share) * misfit.given_variance
        trust = (self.tails + 1) / (self.tails + expected_square / np.maximum(self.noise_variance, 1e-300))
        return np.where(self.evidence.noise > 0, trust, 1.0)

    def _screen(self, residual: FloatArray, z: FloatArray, shape: tuple[int, int]) -> bool:
        """Set spikes aside, and tell whether they are other ones than before."""
        before = np.broadcast_to(self._spike_variance > 0, z.shape)
        if np.abs(z).max() < GROSS and not before.any():
            return False
        rows = self.evidence.rows
        middle_cells = rows.indices[(rows.indptr[:-1] + rows.indptr[1:]) // 2]
        spikes = find_spikes(z, middle_cells, shape, before) & (self.evidence.noise > 0)
        self._spike_variance = np.where(spikes, 100 * residual**2, 0.0)
        return bool(np.count_nonzero(spikes != before) > 0.05 * np.count_nonzero(spikes))


def _describe_residuals(z: FloatArray) -> dict[str, object]:
    return {
        "spread": robust_sigma(z),
        "within95": float(np.mean(np.abs(z) <= 1.96)),
        "histogram": np.histogram(z.clip(RESIDUAL_EDGES[0], RESIDUAL_EDGES[-1]), RESIDUAL_EDGES)[0].tolist(),
    }
