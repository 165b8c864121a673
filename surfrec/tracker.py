"""A surface that is surveyed again and again."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from surfrec._arrays import BoolArray, FloatArray
from surfrec.dynamics import Dynamics, FourierFilter, RandomWalk
from surfrec.dynamics._prediction import error_details, learn_change, predicted
from surfrec.engine.basis.ancestors import parts, pass_down
from surfrec.engine.basis.model import Model
from surfrec.engine.posterior.state import State
from surfrec.engine.update.adding import add, begin, less_base
from surfrec.errors import InputError
from surfrec.evidence import Camera, Evidence
from surfrec.grid import Grid
from surfrec.priors import Auto, Exponential, Prior
from surfrec.surface import Estimate, Surface

_DRAWS = 30


class Change(NamedTuple):
    """From one epoch to the next.

    Where the new survey has data, `difference` is that survey less the last estimate, with no smoothing,
    so that ground that did not change is `significant` in 5% of cells. Volumes count the cells that both cover.
    """

    difference: Estimate
    significant: BoolArray
    gained: Estimate
    lost: Estimate
    net: Estimate
    rate: float  # the sigma of the change over unit time
    length: float


@dataclass(frozen=True, eq=False)
class Epoch:
    """The estimate at one time. `surface` gives its samples and sums, with a correlation that is approximate."""

    time: float
    mean: FloatArray
    sigma: FloatArray
    surface: Surface
    change: Change | None = None

    def smoothed(self, backward: "Epoch", alone: "Epoch") -> "Epoch":
        """With the later surveys too: `backward` is this epoch from a tracker that ran back in time, and `alone`
        from its own survey only. They combine cell by cell, as in Wall's 4.9 and 4.10."""
        forward, back, own = (each.sigma**-2 for each in (self, backward, alone))
        own = np.minimum(own, np.minimum(forward, back))
        total = forward + back - own
        mean = self.mean + (back * (backward.mean - self.mean) - own * (alone.mean - self.mean)) / total
        return replace(self, mean=mean, sigma=total**-0.5)


class Tracker:
    """Add surveys in time order. Only the last estimate is kept, so memory does not grow.

    Parameters
    ----------
    grid : a map.
    dynamics : by default a random walk whose rate and length are learned anew for each interval.
    prior : of the first surface.
    noise_length : ground distance over which a complete survey's noise is correlated.
    """

    def __init__(
        self,
        grid: Grid,
        dynamics: Dynamics | None = None,
        prior: Prior | Auto | None = None,
        *,
        noise_length: float = 0.0,
    ) -> None:
        if grid.view is not None or grid.mask is not None:
            raise InputError("tracking needs a map without a mask, not a camera's view.")
        self.grid, self.dynamics, self._prior, self._noise_length = (
            grid,
            dynamics or RandomWalk(),
            prior or Auto(),
            noise_length,
        )
        self._fourier = FourierFilter(grid.shape, grid.spacing[::-1], self.dynamics, noise_length=noise_length)
        self._last: Epoch | None = None
        self._power = np.empty(0)  # the octaves of the surface itself
        self._seen, self._exact = np.zeros(grid.shape, bool), True  # exact while every survey was complete

    def update(self, camera: Camera, time: float) -> Epoch:
        evidence, last = camera.evidence(self.grid, None), self._last
        if not isinstance(evidence, Evidence) or evidence.linearized:
            raise InputError("a survey is one camera of heights, such as `Heights` or `Points`.")
        if last is not None and not time > last.time:
            raise InputError(f"{evidence.name}: its time is not after the last survey's. Give the surveys in order.")
        if not evidence.rows.nnz:
            raise InputError(f"{evidence.name}: no measurement falls on the grid. Check the coordinates and the CRS.")
        self._last = self._first(evidence, time) if last is None else self._next(evidence, time, last)
        self._seen = self._last.surface.support > 0
        return self._last

    def _first(self, evidence: Evidence, time: float) -> Epoch:
        state = begin(self.grid, self._prior, [evidence], cubic=False)
        self._power, noise = (state.model.power, max(state.sources[0]["noise"], 1e-4 * state.model.power[1] ** 0.5))
        values, _, self._exact = _on_cells(evidence, self.grid)
        if self._exact:
            self._fourier.update(values, noise)
            return Epoch(time, self._fourier.mean, self._fourier.sigma, Surface._of(state))
        self._fourier.update(state.mean, noise)
        return Epoch(time, state.mean, np.sqrt(state.variance), Surface._of(state))

    def _next(self, evidence: Evidence, time: float, last: Epoch) -> Epoch:
        grid, duration, fourier = self.grid, time - last.time, self._fourier
        transition, added = self.dynamics.step(fourier._wavenumber, duration)
        carried = fft.idctn(np.einsum("...j,...j", transition[..., 0, :], fourier._state), norm="ortho")
        change, model, evidence = self._learned_change(evidence, carried, last, duration)
        # The forcing that gives this change, once the dynamics have acted on it.
        acted = float(np.mean(fourier._forcing(change.length) * added[..., 0, 0]))
        rate = self.dynamics.rate or change.sigma / acted**0.5
        fourier.dynamics, known = replace(self.dynamics, rate=rate, length=change.length), fourier._spread
        assert known is not None
        fourier.predict(duration)
        kept = (
            np.mean(np.einsum("...i,...ij,...j", transition[..., 0, :], known, transition[..., 0, :]))
            / known[..., 0, 0].mean()
        )
        fresh = model.variance * (rate**2 * acted / change.sigma**2)
        if self.dynamics.rate is None:  # learning leaves the mean change free, as for an offset between surveys
            model.pyramid.level(fresh, model.pyramid.depth - 1)[:] += (
                np.nanmean(_on_cells(less_base(evidence, carried), grid)[0]) ** 2
            )
        errors = error_details(model.pyramid, kept * last.sigma**2, self._power)
        state = add(predicted(grid, last.surface._state.prior, carried, model, errors + fresh), [evidence])
        self._power = self._power + model.power
        values, noise, is_complete = _on_cells(evidence, grid)
        self._exact &= is_complete
        mean, sigma = self._corrected(state, values, float(np.nanmedian(noise)))
        surveyed = np.isfinite(values)
        if self.dynamics.rate is None and not surveyed.all():
            mean, sigma = self._hedged(evidence, mean, sigma, surveyed)
        own = _on_cells(less_base(evidence, mean), grid)[0]
        difference = Estimate(
            mean + np.nan_to_num(own) - last.mean, np.hypot(np.where(surveyed, noise, sigma), last.sigma)
        )
        if not self._exact:
            fourier._state[..., 0] = fft.dctn(mean, norm="ortho")
        volumes = _volumes(state, fresh / (errors + fresh), carried - last.mean, surveyed & self._seen)
        significant = np.abs(difference.mean) > 1.96 * difference.sigma
        return Epoch(
            time,
            mean,
            sigma,
            Surface._of(state.moved_to(mean)),
            Change(difference, significant, *volumes, rate, change.length),
        )

    def _learned_change(
        self, evidence: Evidence, carried: FloatArray, last: Epoch, duration: float
    ) -> tuple[Exponential, Model, Evidence]:
        """From the cells that both surveys cover. Also the evidence with its noise settled."""
        values, noise, _ = _on_cells(less_base(evidence, carried), self.grid)
        both, rate = np.isfinite(values) & self._seen, self.dynamics.rate
        template = Exponential(rate and rate * duration**0.5, self.dynamics.length)
        if not (template.unknown or evidence.learn_noise):
            return template, Model.of(template, self.grid, 2), evidence
        if both.sum() < 30:
            raise InputError(
                f"{evidence.name}: it hardly overlaps the survey before, so the change cannot be learned. "
                "Give the rate, length and noise."
            )
        spread = 1.0 if evidence.learn_noise else np.hypot(np.nan_to_num(noise), last.sigma)
        differences = Evidence.on_cells(
            self.grid, np.where(both, values, np.nan), spread, learn_noise=evidence.learn_noise
        )
        change, model, white = learn_change(self.grid, template, differences, local=rate is None)
        if evidence.learn_noise:
            own = max(white**2 - np.mean(last.sigma[both] ** 2), white**2 / 4) ** 0.5
            evidence = replace(
                evidence, noise=evidence.noise * own / np.median(noise[both]), learn_noise=False, tails=np.inf
            )
        return change, model, replace(evidence, screen=False)  # a spike may be a real change

    def _corrected(self, state: State, values: FloatArray, noise: float) -> tuple[FloatArray, FloatArray]:
        """The Fourier filter's estimate if it is exact. Else the pyramid's, which the rest of its state follows."""
        fourier = self._fourier
        before, spread = fourier._state, fourier._spread
        assert spread is not None
        fourier.update(values if self._exact else state.mean, max(noise, 1e-6 * float(spread[..., 0, 0].mean()) ** 0.5))
        if self._exact:
            return fourier.mean, fourier.sigma
        step = fft.dctn(state.mean, norm="ortho") - before[..., 0]
        fourier._state = before + step[..., None] * spread[..., 0] / spread[..., :1, 0]
        return state.mean, np.sqrt(state.variance)

    def _hedged(
        self, evidence: Evidence, mean: FloatArray, sigma: FloatArray, surveyed: BoolArray
    ) -> tuple[FloatArray, FloatArray]:
        """Gaps lean toward the survey's own interpolation where that is as sure. Waves and plants do not
        persist as learned dynamics would have them."""
        alone = begin(self.grid, Auto(), [evidence], cubic=False)
        doubt = np.where(surveyed, np.inf, np.sqrt(alone.variance))
        return mean + sigma / (sigma + doubt) * (alone.mean - mean), np.minimum(sigma, doubt)

    def _stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        assert self._last is not None
        arrays = {"mean": self._last.mean, "sigma": self._last.sigma, "power": self._power}
        arrays |= {"state": self._fourier._state, "spread": self._fourier._spread}  # type: ignore[dict-item]
        return {"time": self._last.time, "exact": bool(self._exact), "noise_length": self._noise_length}, arrays

    @classmethod
    def _restored(
        cls, surface: Surface, dynamics: Dynamics, header: dict[str, Any], arrays: dict[str, Any]
    ) -> "Tracker":
        tracker = cls(surface.grid, dynamics, noise_length=header["noise_length"])
        tracker._last, tracker._seen = (
            Epoch(header["time"], arrays["mean"], arrays["sigma"], surface),
            surface.support > 0,
        )
        tracker._power, tracker._exact = arrays["power"], header["exact"]
        tracker._fourier._state, tracker._fourier._spread = arrays["state"], arrays["spread"]
        return tracker


def _on_cells(evidence: Evidence, grid: Grid) -> tuple[FloatArray, FloatArray, bool]:
    """The mean and noise of the data in each cell, and whether every cell was measured once and alike."""
    rows, variance = evidence.rows, np.maximum(evidence.noise**2, 1e-60)
    weights = variance.min() / variance
    total = rows.T @ weights
    total[total == 0] = np.nan
    values, noise = (
        rows.T @ (weights * evidence.values) / total,
        np.sqrt(rows.T @ (weights**2 * variance) / total / np.maximum(total, rows.T @ weights**2 / total)),
    )
    is_complete = rows.nnz == len(variance) == grid.size and evidence.shifts is None and weights.min() > 0.999
    return (values.reshape(grid.shape), noise.reshape(grid.shape), bool(is_complete and np.isfinite(values).all()))


def _volumes(
    state: State, share: FloatArray, drift: FloatArray, counted: BoolArray
) -> tuple[Estimate, Estimate, Estimate]:
    """Gained, lost and net. `share` of each node's detail is change, and the rest the last estimate's error."""
    posterior, pyramid, rng, draws = state.posterior, state.model.pyramid, np.random.default_rng(0), []
    unsplit = np.sqrt(state.model.variance * share * (1 - share))
    for _ in range(_DRAWS):
        nodes = posterior.mean + posterior.deviation(rng)
        change = share * (nodes - pyramid.parents @ nodes) + unsplit * rng.standard_normal(pyramid.size)
        pass_down(parts(pyramid.parents), np.ones(pyramid.size), change)
        heights = (change[: pyramid.cells].reshape(drift.shape) + drift)[counted]
        draws.append(
            np.prod(state.grid.spacing) * np.array([heights.clip(0).sum(), (-heights).clip(0).sum(), heights.sum()])
        )
    gained, lost, net = (Estimate(float(each.mean()), float(each.std(ddof=1))) for each in np.transpose(draws))
    return gained, lost, net
