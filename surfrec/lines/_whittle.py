"""Learn a prior and a sensor's noise from complete lines, by Whittle's likelihood."""

from dataclasses import replace

import numpy as np
from scipy import fft

from surfrec._arrays import FloatArray, robust_sigma
from surfrec.errors import InputError
from surfrec.lines._spectra import Sensor, cell_power
from surfrec.priors import Auto, Matern, Prior

_BANDS = 14  # along each axis, evenly spaced in log frequency
_LIMITS = {"smoothness": (0.3, 2.5), "hurst": (0.1, 1.8), "aspect": (0.05, 20)}


def learn_from_lines(
    lines: FloatArray, spacing: tuple[float, float], prior: Prior | Auto, sensor: Sensor, learn_noise: bool
) -> tuple[Prior, Sensor]:
    """`Auto` becomes a Matérn prior of any smoothness and aspect."""
    from scipy.optimize import minimize

    if min(lines.shape) < 8:
        raise InputError("there are too few lines to learn from. Give a complete prior and the noise.")
    template = Matern(aspect=prior.aspect) if isinstance(prior, Auto) else prior
    names = [*template.unknown, *["aspect"] * isinstance(prior, Auto), *["noise"] * learn_noise]
    down, across, power, count = _periodogram(lines, bool(sensor.line_offsets))
    power = np.maximum(power, 1e-14 * power.max() + (1e-9 * np.abs(lines).max()) ** 2 + 1e-60)
    spread, extent = float(np.average(power, weights=count)) ** 0.5, lines.shape[1] * spacing[0]
    start = {"sigma": spread, "length": extent / 20, "aspect": prior.aspect, "noise": power.min() ** 0.5 / 2}
    limits = _LIMITS | {"length": (spacing[0] / 2, extent), "noise": (start["noise"] / 2, 1e3 * start["noise"])}
    shape = np.interp(across, np.pi * np.arange(512) / 512, replace(sensor, noise=1, line_offsets=0).noise_power(512))
    blur = (sensor.response(down) * sensor.response(across)) ** 2

    def candidates(logs: FloatArray) -> tuple[Prior, Sensor]:
        values = dict(zip(names, np.exp(logs).tolist(), strict=True))
        noise = values.pop("noise", sensor.noise)
        return replace(template, **values), replace(sensor, noise=noise)

    def cost(logs: FloatArray) -> float:
        tried, told = candidates(logs)
        expected = blur * cell_power(tried, down, across, spacing) + told.noise**2 * shape
        return float(np.average(np.log(expected / power) + power / expected, weights=count))

    bounds = [np.log(limits.get(name, (1e-3 * spread, 1e3 * spread))) for name in names]
    return candidates(minimize(cost, np.log([start.get(name, 0.8) for name in names]), bounds=bounds).x)


def line_offsets_of(lines: FloatArray) -> float:
    """The sigma of an error that whole lines share. Relief bends too little from line to line to pass for it."""
    bends = np.diff(lines, 2, axis=0)
    return robust_sigma(np.median(bends, axis=1)) / 6**0.5 if len(bends) else 0.0


def _periodogram(lines: FloatArray, skip_offsets: bool) -> tuple[FloatArray, ...]:
    """The mean frequencies, power and count in each band. The taper keeps relief from leaking into fine bands."""
    taper = np.outer(*(np.hanning(size + 2)[1:-1] for size in lines.shape))
    centred = lines - np.average(lines, weights=taper)
    power = np.abs(fft.rfft2(centred * taper)) ** 2 / np.sum(taper**2)
    down, across = np.meshgrid(np.abs(fft.fftfreq(len(lines))), fft.rfftfreq(lines.shape[1]), indexing="ij")
    bands = [
        np.digitize(each, np.geomspace(1.5 / size, 0.5, _BANDS)[:-1])
        for each, size in zip((down, across), lines.shape, strict=True)
    ]
    used = (bands[1] > 0) if skip_offsets else (bands[0] + bands[1] > 0)
    band = np.unique((bands[0] * _BANDS + bands[1])[used], return_inverse=True)[1]
    count = np.bincount(band)
    return (*(np.bincount(band, each[used]) / count for each in (2 * np.pi * down, 2 * np.pi * across, power)), count)
