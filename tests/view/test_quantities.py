"""Numbers in the units and digits that people use."""

import numpy as np
import pytest

from surfrec import Grid
from surfrec.io.results.result_maps import Maps
from surfrec.view.colour_maps import BOTH, colouring
from surfrec.view.quantities import amount_text, estimate_text


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ((0.007397, 3.6e-5, "m", 3), "7.40 ± 0.04 litres"),
        ((257_123, 9400, "mm", 3), "257 ± 9 cm³"),
        ((12_345.6, 210, "m", 3), "12,350 ± 210 m³"),
        ((-0.0004, 0.012, "m", 1), "0 ± 12 mm"),
        ((23_456, 140, "m", 2), "2.346 ± 0.014 ha"),
        ((-3.21, 0.5, "US ft", 3), "−3.2 ± 0.5 US ft³"),
        ((2.0, 0.0, None, 1), "2.00 ± 0.00 model units"),
    ],
)
def test_an_estimate_ends_at_its_sigmas_digit(given, text):
    assert estimate_text(*given) == text


def test_an_amount_takes_a_unit_of_its_size():
    assert [amount_text(size, "m", digits=2) for size in (3e-8, 0.004, 0.68, 25_000)] == [
        "30 nm",
        "4.0 mm",
        "0.68 m",
        "25 km",
    ]


@pytest.mark.parametrize(("relief", "unit"), [(50, "m"), (0.05, "mm"), (5e-5, "µm")])
def test_all_of_a_results_colour_bars_have_one_unit(relief, unit):
    heights = np.linspace(0, relief, 400).reshape(20, 20)
    maps = Maps(Grid((20, 20), unit="m"), "height", {"height": heights, "sigma": (heights + relief) / 1e5})
    looks = [colouring(maps, "height"), colouring(maps, "sigma"), colouring(maps, BOTH).fades_with]
    assert [look.label.partition(" ")[2] for look in looks] == [f"({unit})"] * 3
