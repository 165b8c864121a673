"""One source within an update: its rows on the pyramid, with the estimates of its noise, offset and outliers."""

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray, robust_sigma
from surfrec._lazy import cached_property
from surfrec.engine.basis.node_rows import attach
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.learn.reml import Misfit, UnknownNoise
from surfrec.engine.update.local_noise import first_variance, is_quiet, is_uneven, local_variance
from surfrec.engine.update.outliers import GROSS, Neighbourhoods, find_spikes, likeliest_tails
from surfrec.engine.update.sample_windows import usual_spacing
from surfrec.estimate import Estimate
from surfrec.evidence import places_of
from surfrec.source import RESIDUAL_EDGES, Piece, Source, digest_of

# Set by hand.
_EXACT = 1e-8  # the variance of "exact" data, as a fraction of level 1's power
_CONVERGED = 0.03  # the mean change in the log weights of heavy-tailed data at which reweighting stops
_NOISE_CONVERGED = 0.1  # the same for the log variance of non-uniform noise
_SPIKES_CONVERGED = 0.05  # the same for the fraction of the spikes that change
_CLEARLY_MORE = 2.0  # times the noise that neighbours show, from which an estimate is cut back to that
_SET_ASIDE = 100.0  # a spike's variance, in squares of its size
_REJECTED_WEIGHT = 0.1  # the robust weight below which a measurement is reported as set aside
_REPORTED = 50_000  # measurements, at most, from which a source's figures are taken
_MIN_STARTING_WEIGHT = 0.2  # for tails so heavy that they have no finite variance


class DataTerm:
    """A source's measurement model. The rounds of an update change these attributes, and never the evidence itself.

    Attributes
    ----------
    noise_factor : by which the evidence's noise is multiplied.
    learns_noise : whether that factor is still being estimated.
    may_be_uneven, is_noise_moving : whether it may differ from place to place, and whether the last round moved that.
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
        self._robust_weight: FloatArray | float = 1.0  # the weight that heavy tails leave each measurement
        self.is_noise_moving, self.may_be_uneven = False, self.learns_noise or piece.noise_is_estimate
        self._local_noise: FloatArray | None = None  # a further factor on each variance, once one is needed
        self._is_quiet = np.ones(len(self.evidence.values), bool)
        self._shape, self._lone, self._max_noise = model.pyramid.shape, np.zeros(len(self.evidence.values)), np.nan
        if self.is_robust and self.evidence.screen and self.evidence.rows[:1].sum():  # slopes have no such neighbours
            neighbours = Neighbourhoods(self.evidence.values, self._cells, self._shape, self._bin_side)
            noise = self.evidence.noise
            self._lone = neighbours.spike_sizes(noise * (not self.learns_noise)) * (noise > 0)
            self._max_noise = neighbours.max_noise(self._lone) if self.learns_noise else np.nan
        self._spike_variance = _SET_ASIDE * self._lone**2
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
        variance = (self.noise_factor * self.evidence.noise) ** 2
        return variance if self._local_noise is None else variance * self._local_noise

    @property
    def set_aside(self) -> BoolArray:
        return (self._spike_variance > 0) | (self._robust_weight < _REJECTED_WEIGHT)

    def variances(self, model: Model) -> tuple[FloatArray, FloatArray]:
        """Return each row's variance in the solve, and what that would be without robust down-weighting."""
        unexpressed = self._attached.omitted(model) + _EXACT * model.power[1]
        noise = self.noise_variance
        return noise / self._robust_weight + (unexpressed + self._spike_variance), noise + unexpressed

    def misfit(self, mean: FloatArray, variance: FloatArray, given: FloatArray, ordinary: FloatArray) -> Misfit:
        """Compare the values with what a solution reads there. The last two arguments are from `variances`."""
        return Misfit(self.values - mean, variance, given, self.noise_variance / self._robust_weight / given, ordinary)

    def simulate(self, surface: FloatArray, misfit: Misfit, rng: np.random.Generator) -> FloatArray:
        """Measure a known surface as these data were measured."""
        values = places_of(self.evidence).read(surface)
        # A raster has no detail within its cells, so points have that added as noise.
        fraction = misfit.noise_fraction if self.evidence.shifts is None else 1.0
        return values + np.sqrt(fraction * misfit.given_variance) * rng.standard_normal(len(values))

    def unknown_noise(self, misfit: Misfit) -> UnknownNoise:
        """Return the noise that is estimated together with the prior.

        Of non-uniform noise that is the quietest part, which is the one that could be confused with relief.
        """
        of_quiet = misfit._replace(noise_fraction=misfit.noise_fraction * self._is_quiet)
        return UnknownNoise(self.rows, of_quiet, float(self.noise_variance[self._is_quiet].mean()))

    def move_noise(self, factor: float, *, is_alone: bool) -> None:
        """Multiply that noise's sigma by a factor, as one step of its estimation.

        An estimate far beyond what neighbours show is cut back, since it comes from walls. That is not done beside
        other data, which may truly disagree with these.
        """
        if self._local_noise is not None:
            self._local_noise[self._is_quiet] *= factor**2
            return
        self.noise_factor *= factor
        if is_alone and factor > 1 and np.sqrt(self.noise_variance.mean()) > _CLEARLY_MORE * self._max_noise:
            self.noise_factor *= self._max_noise / np.sqrt(self.noise_variance.mean())
            self.learns_noise = False

    def learn_local_noise(self, misfit: Misfit) -> None:
        """Do one round of estimating the noise place by place, if it was not stated and turns out to be non-uniform."""
        if self._local_noise is None:
            if self.may_be_uneven and self._is_uneven(misfit):
                self._local_noise = first_variance(misfit, self._places, ~self.set_aside) / self.noise_variance
                self._is_quiet, self.is_noise_moving = is_quiet(self._local_noise), True
            return
        log_change = np.log(local_variance(self._local_noise, misfit, self._places) / self._local_noise)
        # `move_noise` sets the quiet data's level, and two steps from one residual would overshoot
        if self.learns_noise:
            log_change[self._is_quiet] -= np.median(log_change[self._is_quiet])
        self._local_noise *= np.exp(log_change)
        self.is_noise_moving = bool(np.mean(np.abs(log_change)) > _NOISE_CONVERGED)

    def start_at_full_variance(self) -> None:
        """Start from Student's full variance, which exceeds its scale. The excess would pass for rough ground."""
        self._robust_weight = max(1 - 2 / self.tails, _MIN_STARTING_WEIGHT)

    def reweight(self, misfit: Misfit, *, learn_tails: bool) -> bool:
        """Do one round of robust weighting, and tell whether the weights changed enough to solve again."""
        if not self.is_robust:
            return False
        residual, sigma = misfit.left_out()
        spikes_changed = self.evidence.screen and self._screen(residual, residual / sigma)
        # a wrong local noise would pass for heavy tails
        if self.evidence.tails is None and learn_tails and not self.is_noise_moving:
            before, self.tails = self.tails, likeliest_tails((residual / sigma)[self._lone == 0])
            if self.learns_noise:  # the noise keeps its variance
                self.noise_factor *= ((1 - 2 / self.tails) / (1 - 2 / before)) ** 0.5
        weight = self._weights_under_tails(misfit) if self.tails < np.inf else 1.0
        weights_changed = bool(np.mean(np.abs(np.log(weight / self._robust_weight))) > _CONVERGED)
        self._robust_weight = weight
        return spikes_changed or weights_changed

    def to_source(self, misfit: Misfit | None) -> Source:
        """Return what the surface keeps of these data."""
        evidence = self.evidence
        sample = slice(None, None, max(len(evidence.values) // _REPORTED, 1))
        return Source(
            name=evidence.name,
            position=self._position,
            digest=digest_of(evidence),
            measurements=len(evidence.values),
            noise=float(np.median(np.sqrt(self.noise_variance[sample]))),
            noise_learned=evidence.learn_noise,
            tails=None if self.tails == np.inf else self.tails,
            set_aside=int(np.count_nonzero(self.set_aside)),
            offset=self.offset if evidence.learn_offset else None,
            residuals=None if misfit is None else _describe_residuals(np.divide(*misfit.left_out())[sample]),
            disparity=evidence.disparity,
            tallest_wall=evidence.tallest_wall,
            notes=evidence.notes,
        )

    def _weights_under_tails(self, misfit: Misfit) -> FloatArray:
        """Return the weights of the variational update of Student's t."""
        fraction = misfit.noise_fraction
        expected_square = fraction**2 * (misfit.residual**2 + misfit.variance)
        expected_square += fraction * (1 - fraction) * misfit.given_variance
        weight = (self.tails + 1) / (self.tails + expected_square / np.maximum(self.noise_variance, 1e-300))
        return np.where(self.evidence.noise > 0, weight, 1.0)

    @cached_property
    def _cells(self) -> IntArray:
        """The cell in the middle of each measurement."""
        rows = self.evidence.rows
        return rows.indices[((rows.indptr[:-1] + rows.indptr[1:]) // 2).clip(max=rows.nnz - 1)]

    @cached_property
    def _bin_side(self) -> int:
        """The cells along a bin that holds about one measurement."""
        return max(round(usual_spacing(*np.divmod(self._cells, self._shape[1]))), 1)

    @cached_property
    def _places(self) -> FloatArray:
        """The row and column of each, in such bins."""
        cells, shifts = np.array(np.divmod(self._cells, self._shape[1])), self.evidence.shifts
        return (cells + 0.5 + (0 if shifts is None else shifts.T)).clip(0) / self._bin_side

    def _is_uneven(self, misfit: Misfit) -> bool:
        kept, z = ~self.set_aside, np.divide(*misfit.left_out())
        heights, places = self.evidence.values[kept], self._places[:, kept]
        return is_uneven(heights, places, z[kept], is_level_known=not self.learns_noise)

    def _screen(self, residual: FloatArray, z: FloatArray) -> bool:
        """Set spikes aside, and tell whether they are other ones than before."""
        before = self._spike_variance > 0
        if np.abs(z).max() < GROSS and not before.any():
            return False
        is_lone = (self._lone > 0) & (np.abs(residual) > self._lone / 2)  # unless other data confirm it
        spikes = is_lone | (find_spikes(z, self._cells, self._shape, before) & (self.evidence.noise > 0))
        self._spike_variance = np.where(spikes, _SET_ASIDE * residual**2, 0.0)
        return bool(np.count_nonzero(spikes != before) > _SPIKES_CONVERGED * np.count_nonzero(spikes))


def _describe_residuals(z: FloatArray) -> dict[str, object]:
    return {
        "spread": robust_sigma(z),
        "within95": float(np.mean(np.abs(z) <= 1.96)),
        "histogram": np.histogram(z.clip(RESIDUAL_EDGES[0], RESIDUAL_EDGES[-1]), RESIDUAL_EDGES)[0].tolist(),
    }
