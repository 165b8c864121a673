"""Subjects under lamps, for the tests of photometric stereo."""

import numpy as np

from support.helpers import texture
from surfrec import Grid
from surfrec.cameras import render
from surfrec.priors import Matern

TURN, TILT = np.arange(16) * 2.4, np.radians(np.linspace(20, 55, 16))
LIGHTS = np.column_stack([np.sin(TILT) * np.cos(TURN), np.sin(TILT) * np.sin(TURN), np.cos(TILT)])
ROW, COLUMN = np.indices((72, 80))
HILL = Matern(2, 14, 2.5).sample(Grid(ROW.shape), seed=3) + 14 * np.exp(-((ROW - 36) ** 2 + (COLUMN - 40) ** 2) / 900)
HILL -= HILL.mean()
PAINT = 0.3 + 0.3 * texture(HILL.shape)


def photographs(heights=HILL, lights=LIGHTS, **options):
    return np.array([render.lit(heights, light, albedo=PAINT, **options) for light in lights])


def degrees_between(first, second):
    return np.degrees(np.arccos(np.sum(first * second, axis=-1).clip(-1, 1)))
