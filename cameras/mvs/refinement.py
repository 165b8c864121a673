"""Photometric refinement: the relief that is finer than a matching window.

Each pixel gives one noisy equation for its depth (`zncc.py`). The prior is the engine's: a smooth surface plus
independent detail, whose power varies from place to place. That power is learned from how far the equations exceed
their noise, so a smooth surface stays smooth and a carved one gets its relief.
"""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.image_filters import box_mean

_KERNEL_SQUARES = (19 / 81) ** 2  # the sum of the squared weights of `_blurred`, which it leaves of white noise

# Chosen on benchmarks/photographs.py.
_POWER_RADIUS = 8  # pixels, over which the detail's power is averaged
_MAX_POWER = 0.1  # square steps; more is an edge or a mismatch, for which the linearization fails


def fine_detail(precision: FloatArray, information: FloatArray, noise_left: float) -> FloatArray:
    """Return the posterior mean of the detail in steps, from each pixel's `precision · detail = information`.

    `noise_left` is the fraction of the noise that fusion will leave. A map keeps detail that only several can confirm.
    """
    precision, information = _blurred(precision), _blurred(information)
    noise = np.float32(noise_left * _KERNEL_SQUARES)
    # The expected square of the information is precision² · power + precision · noise.
    excess = box_mean(information * information - noise * precision, _POWER_RADIUS)
    power = (excess / (box_mean(precision * precision, _POWER_RADIUS) + np.float32(1e-6))).clip(0, _MAX_POWER)
    return (information * power / (precision * power + noise)).clip(-1, 1)


def _blurred(values: FloatArray) -> FloatArray:
    """Blur by a little over a pixel, as the lens and the warp have blurred the detail too."""
    return box_mean(box_mean(values, 1), 1)
