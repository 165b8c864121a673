"""Equation numbers are those of Arbelaiz et al."""

import math

import numpy as np
import pytest

from surfrec.lines import Locality


def swift_hohenberg(ratio):
    return Locality((-(ratio**-4), 2 * ratio**-2, -1), 2, 1)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_equation_12(n):
    plant = Locality((0,) * n + (-0.7,), 3, 0.5)
    assert plant.decay_rate == pytest.approx(math.sin(math.pi / (4 * n)) * (3 / 0.35) ** (1 / (2 * n)))
    assert plant.information_length == pytest.approx((0.7 / 3) ** (1 / (2 * n)))


def test_equation_23():
    assert Locality((0, -1), 1, 1).error_variance == pytest.approx(0.393447, abs=1e-6)
    expected = 2**1.5 * 3**0.5 / 5**0.5 * math.gamma(0.25) ** 2 / (6 * math.pi**1.5)
    assert Locality((0, -5), 2, 3).error_variance == pytest.approx(expected)


@pytest.mark.parametrize("ratio", [0.3, 0.9, 1.2, 3])
def test_equation_29(ratio):
    expected = math.sqrt(1 + ratio**2 if ratio < 1 else 2 * (ratio**2 - math.sqrt(ratio**4 - 1)))
    assert Locality((0, -1), 2, 1, ratio).decay_rate == pytest.approx(expected)


@pytest.mark.parametrize("ratio", [0.5, 1, 4])
def test_equation_37(ratio):
    expected = math.sqrt((-1 - ratio**-2 + math.hypot(1 + ratio**-2, 1)) / 2)
    assert swift_hohenberg(ratio).decay_rate == pytest.approx(expected)


def test_matched_noise_makes_the_gain_local():
    matched = Locality((0, -1), 2, 1, 1)
    assert matched.is_matched
    assert not Locality((0, -1), 2, 1, 1.01).is_matched
    np.testing.assert_allclose(matched.gain([0, 1, 50]), 2)
    assert np.abs(matched.kernel(0.1, 50)).max() < 1e-12


@pytest.mark.parametrize(
    "plant",
    [
        Locality((0, -1), 2, 1),
        Locality((0, 0, -1), 2, 1),
        Locality((0, -1), 2, 1, 0.5),
        Locality((0, -1), 2, 1, 2),
        swift_hohenberg(1),
    ],
)
def test_a_computed_kernel_decays_at_the_predicted_rate(plant):
    step = 0.03 / plant.decay_rate
    distance = step * np.arange(800)
    envelope = np.maximum.accumulate((np.abs(plant.kernel(step, 800)) * distance**1.5)[::-1])[
        ::-1
    ]  # a root's branch point
    slope = np.polyfit(distance[150:650], np.log(envelope[150:650]), 1)[0]
    assert -slope == pytest.approx(plant.decay_rate, rel=0.05)
