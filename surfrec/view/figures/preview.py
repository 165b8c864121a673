"""The preview: the surface in 3D, beside the same surface coloured by sigma.

It is drawn by a z-buffer rasterizer on the processor, so that a picture needs no OpenGL.
"""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from surfrec._arrays import FloatArray
from surfrec.solids.rasterizer import draw_mesh
from surfrec.solids.topology import area_vectors, dot, unit
from surfrec.view.colour_maps import Colouring
from surfrec.view.figures.colour_bars import LEGEND_HEIGHT, add_legend
from surfrec.view.scenes.scene import ADVICE_COLOUR, Eye, Scene

_PANEL, _DPI = (5.0, 3.6), 160  # inches
_OVERSAMPLING = 2  # which smooths the edges


def preview_figure(scene: Scene, layers: Sequence[str] | None = None) -> Figure:
    layers, (width, height) = layers or (scene.layers[0], scene.telling_sigma()), _PANEL
    figure = Figure((width * len(layers), height + LEGEND_HEIGHT), dpi=_DPI)
    shape = (round(height * _DPI) * _OVERSAMPLING, round(width * _DPI) * _OVERSAMPLING)
    eye, points, faces = scene.eye(width / height), scene.points(), scene.faces()
    places, light = _projected(points, eye, shape), _light_on(points, faces, scene, eye)
    colours = [_shaded(scene, layer, light) for layer in layers]
    images = np.split(draw_mesh(places, faces, np.hstack(colours), shape), len(layers), axis=2)

    for index, (layer, image) in enumerate(zip(layers, images, strict=True)):
        foot = LEGEND_HEIGHT / (height + LEGEND_HEIGHT)
        axes = figure.add_axes((index / len(layers), foot, 1 / len(layers), 1 - foot))
        axes.imshow(_shrunk(image), extent=(0, shape[1], shape[0], 0), interpolation="nearest")
        axes.set(autoscale_on=False, xticks=[], yticks=[], frame_on=False)
        if not len(faces):  # a single line of cells
            axes.scatter(places[:, 0], places[:, 1], s=12, c=scene.colours(layer) / 255)
        if isinstance(look := scene.look(layer), Colouring):
            add_legend(figure, look, index * width, width)
    _add_arrows(axes, {name: _projected(ends, eye, shape)[:, :2] for name, ends in scene.advice()})
    if scene.exaggeration != 1:
        figure.text(0.99, 0.98, f"heights × {scene.exaggeration:g}", ha="right", va="top", size=9)
    return figure


def _projected(points: FloatArray, eye: Eye, shape: tuple[int, int]) -> FloatArray:
    """Return each point's column, row and inverse depth."""
    right, up, behind = ((points - eye.position) @ eye.axes.T).T
    nearness = np.divide(-1, behind, out=np.zeros_like(behind), where=behind < -1e-3)
    focal = shape[0] / 2 / np.tan(eye.half_angle)
    return np.column_stack([shape[1] / 2 + focal * right * nearness, shape[0] / 2 - focal * up * nearness, nearness])


def _light_on(points: FloatArray, faces: np.ndarray, scene: Scene, eye: Eye) -> FloatArray:
    """Return how brightly the lamps light each vertex, on the side that is seen."""
    normals = area_vectors(points, faces)
    normals = unit(normals / (np.abs(normals).max() or 1))
    normals *= np.sign(dot(normals, eye.position - points))[:, None]
    light = np.zeros(len(points), np.float32)
    for lamp in scene.lamps:
        toward = np.array(lamp.direction) @ eye.axes if lamp.moves_with_viewer else np.array(lamp.direction)
        light += lamp.intensity * (normals @ toward).clip(0) / np.linalg.norm(toward)
    return light


def _shaded(scene: Scene, layer: str, light: FloatArray) -> FloatArray:
    ambient, diffuse = scene.lighting(layer)
    return scene.colours(layer) * (ambient + diffuse * light)[:, None]


def _shrunk(image: np.ndarray) -> np.ndarray:
    from PIL import Image

    return np.asarray(Image.fromarray(np.ascontiguousarray(image)).reduce(_OVERSAMPLING))


def _add_arrows(axes: Any, arrows: Mapping[str, FloatArray]) -> None:
    """Arrows may point at one place, so their names stand in a legend, which tells them by their shades."""
    drawn = [
        axes.add_patch(FancyArrowPatch(*ends, arrowstyle="simple", mutation_scale=20, color=shade, label=name))
        for (name, ends), shade in zip(arrows.items(), cycle((ADVICE_COLOUR, "#6fdc8c", "#29b6d8")))
    ]
    if drawn:
        axes.legend(handles=drawn, loc="upper left", fontsize=8, edgecolor="none", handlelength=1)
