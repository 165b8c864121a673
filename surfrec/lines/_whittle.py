"""Learn a prior and a sensor's noise from complete lines, by Whittle's likelihood.

The Fourier coefficients of a stationary surface are nearly independent, and their variances are its
spectrum. So the likelihood compares the power that the lines show with the power that a model expects,
band by band.

The approximation is that of Whittle (1953).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from surfrec._arrays import FloatArray, IntArray, robust_sigma
from surfrec.exceptions import InputError
from surfrec.lines._spectra import Sensor, cell_power, frequencies
from surfrec.priors import Auto, Matern, Prior

_BANDS = 14  # along each axis, evenly spaced in log frequency
_MIN_LINES = 8


class _Bands(NamedTuple):
    """For each band: its mean frequencies in radians per cell, its mean power, and its count of coefficients."""

    down: FloatArray
    across: FloatArray
    power: FloatArray
    coefficients: IntArray


class _Search(NamedTuple):
    """Where the search for one parameter starts, and its limits."""

    start: float
    low: float
    high: float


def learn_from_lines(
    lines: FloatArray, spacing: tuple[float, float], prior: Prior | Auto, sensor: Sensor, learn_noise: bool
) -> tuple[Prior, Sensor]:
    """Return the likeliest prior and sensor. `Auto` becomes a Matérn prior of any smoothness and aspect."""
    from scipy.optimize import minimize

    if min(lines.shape) < _MIN_LINES:
        raise InputError("there are too few lines to learn from. Give a complete prior and the noise.")
    template = Matern(aspect=prior.aspect) if isinstance(prior, Auto) else prior
    names = list(template.unknown)
    if isinstance(prior, Auto):
        names.append("aspect")
    if learn_noise:
        names.append("noise")

    bands = _power_in_bands(lines, skip_line_means=bool(sensor.line_offsets))
    unit_noise = replace(sensor, noise=1, line_offsets=0).noise_power(512)
    noise_shape = np.interp(bands.across, frequencies(512), unit_noise)
    kept_by_blur = (sensor.response(bands.down) * sensor.response(bands.across)) ** 2

    def model_with(log_values: FloatArray) -> tuple[Prior, Sensor]:
        values = dict(zip(names, np.exp(log_values).tolist(), strict=True))
        noise = values.pop("noise", sensor.noise)
        return replace(template, **values), replace(sensor, noise=noise)

    def negative_log_likelihood(log_values: FloatArray) -> float:
        tried_prior, tried_sensor = model_with(log_values)
        from_surface = kept_by_blur * cell_power(tried_prior, bands.down, bands.across, spacing)
        expected = from_surface + tried_sensor.noise**2 * noise_shape
        return float(np.average(np.log(expected / bands.power) + bands.power / expected, weights=bands.coefficients))

    searches = _searches(bands, spacing[0], lines.shape[1], prior.aspect)
    start, low, high = np.log([searches.get(name, searches["sigma"]) for name in names]).T
    return model_with(minimize(negative_log_likelihood, start, bounds=list(zip(low, high, strict=True))).x)


def line_offset_sigma(lines: FloatArray) -> float:
    """Return the sigma of an error that whole lines share. Relief bends too little between lines to pass for it."""
    bends = np.diff(lines, 2, axis=0)
    if not len(bends):
        return 0.0
    return robust_sigma(np.median(bends, axis=1)) / 6**0.5  # a second difference has six times the variance


def _searches(bands: _Bands, cell: float, width: int, aspect: float) -> dict[str, _Search]:
    sigma = float(np.average(bands.power, weights=bands.coefficients)) ** 0.5
    noise = float(bands.power.min()) ** 0.5 / 2
    extent = width * cell
    return {
        "sigma": _Search(sigma, 1e-3 * sigma, 1e3 * sigma),
        "length": _Search(extent / 20, cell / 2, extent),
        "smoothness": _Search(0.8, 0.3, 2.5),
        "hurst": _Search(0.8, 0.1, 1.8),
        "aspect": _Search(aspect, 0.05, 20),
        "noise": _Search(noise, noise / 2, 1e3 * noise),
    }


def _power_in_bands(lines: FloatArray, *, skip_line_means: bool) -> _Bands:
    """Return the periodogram, averaged in bands. The lowest band holds the level, and is left out."""
    # The taper keeps broad relief from leaking into the fine bands.
    taper = np.outer(*(np.hanning(size + 2)[1:-1] for size in lines.shape))
    centred = lines - np.average(lines, weights=taper)
    power = np.abs(fft.rfft2(centred * taper)) ** 2 / np.sum(taper**2)

    rows, columns = lines.shape
    down, across = np.meshgrid(np.abs(fft.fftfreq(rows)), fft.rfftfreq(columns), indexing="ij")
    band_down, band_across = _band_numbers(down, rows), _band_numbers(across, columns)
    used = band_across > 0 if skip_line_means else band_down + band_across > 0
    band = np.unique((band_down * _BANDS + band_across)[used], return_inverse=True)[1]
    count = np.bincount(band)

    def band_mean(values: FloatArray) -> FloatArray:
        return np.bincount(band, values[used]) / count

    band_power = band_mean(power)
    rounding = 1e-14 * band_power.max() + (1e-9 * np.abs(lines).max()) ** 2 + 1e-60  # constant lines have no power
    return _Bands(band_mean(2 * np.pi * down), band_mean(2 * np.pi * across), np.maximum(band_power, rounding), count)


def _band_numbers(cycles_per_cell: FloatArray, size: int) -> IntArray:
    return np.digitize(cycles_per_cell, np.geomspace(1.5 / size, 0.5, _BANDS)[:-1])
