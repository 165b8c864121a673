"""Still pictures: their labels, their scales and their colours."""

import re
import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from PIL import Image
from skimage.color import deltaE_cie76, rgb2lab

from support.helpers import GROUND, reconstruct_to, run, thinned, write_tif
from surfrec import Grid
from surfrec.io.results.result_maps import Maps
from surfrec.solids.rasterizer import draw_mesh
from surfrec.view.colour_maps import BOTH, colouring, layer_names, sigma_colouring
from surfrec.view.figures import charts
from surfrec.view.figures.colour_bars import legend_figure
from surfrec.view.figures.map_figures import maps_figure, north_of
from surfrec.view.figures.preview import preview_figure
from surfrec.view.quantities import Unit
from surfrec.view.scenes.map_scene import MapScene

UTM = Grid((96, 96), 2, origin=(500_000, 4_100_192), crs="EPSG:32633", unit="m")
SIGMA = np.tile(np.geomspace(0.01, 3, 96), (96, 1))


def maps_on(grid=UTM, level=0.0, relief=1.0, support=3):
    rows, columns = grid.shape
    rasters = {"height": level + relief * GROUND, "sigma": relief * SIGMA, "change": relief * GROUND}
    rasters["support"] = np.arange(96**2).reshape(96, 96) % (support + 1)
    rasters["level"] = rasters["support"] % 2
    return Maps(grid, "height", {name: raster[:rows, :columns] for name, raster in rasters.items()})


def labels_of(figure):
    """Return the words that are drawn, each with its box in pixels."""
    drawn, draw = {}, Text.draw

    def note(text, renderer):
        if text.get_visible() and text.get_text().strip():
            drawn[text] = text.get_window_extent(renderer).padded(-1)
        draw(text, renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", note)
        FigureCanvasAgg(figure).draw()
    return [(text.get_text(), box) for text, box in drawn.items()]


def assert_legible(figure):
    labels = labels_of(figure)
    assert [(a, b) for (a, first), (b, second) in combinations(labels, 2) if first.overlaps(second)] == []
    assert [words for words, box in labels if figure.bbox.count_contains(box.corners()) < 4] == []
    assert len(labels) >= 5


def curve_of(levels, cell):
    """The coarse levels of a real curve crowd together, as their margins outnumber their cells."""
    nodes = np.cumsum([(2**level + 2) ** 2 for level in range(levels)])
    return [
        {"cell": cell * 2 ** (levels - 1 - k), "nodes": count, "bytes": 16 * count, "bits": 3 * count**0.7}
        for k, count in enumerate(nodes)
    ]


@pytest.mark.parametrize(("levels", "cell"), [(1, 1), (3, 0.25), (8, 1.23e-6), (16, 74.5)])
def test_the_information_curves_labels_keep_apart(levels, cell):
    assert_legible(charts.information_figure(curve_of(levels, cell), "m"))


@pytest.mark.parametrize(
    "maps",
    [
        maps_on(),
        maps_on(level=-10_935.0, relief=0.002, support=700),
        maps_on(Grid((3, 96), 1e-6, unit="m"), 0, 1e-8, 1),
    ],
    ids=["hills", "deep and flat", "a thin scan"],
)
def test_the_labels_of_maps_and_previews_keep_apart(maps):
    assert_legible(maps_figure(maps, layer_names(maps)))
    assert_legible(preview_figure(MapScene(maps), [BOTH, "sigma"]))


@pytest.mark.parametrize("most", [1, 2, 3, 7, 30])
def test_counts_have_whole_ticks(most):
    words = [words for words, _ in labels_of(maps_figure(maps_on(Grid((96, 96)), support=most), ["support"]))]
    ticks = [each for each in words if re.fullmatch(r"[\d.−]+", each)]
    assert len(ticks) >= 2
    assert all(tick.isdigit() for tick in ticks)


def test_the_scale_bar_is_as_long_as_it_says():
    figure = maps_figure(maps_on(), ["height"])
    stated = next(float(words[:-2]) for words, _ in labels_of(figure) if re.fullmatch(r"\d+ m", words))
    (bar,) = (line for axes in figure.axes for line in axes.lines)
    assert np.ptp(bar.get_transform().transform(bar.get_xydata())[:, 0]) / figure.axes[0].bbox.width == pytest.approx(
        stated / 192
    )


def test_north_is_true_north_and_only_maps_have_one():
    assert north_of(UTM) == pytest.approx([0, 1], abs=1e-3)
    beside_the_pole = Grid((10, 10), 100, origin=(1_000_000 - 500, 500), crs="EPSG:3413")
    assert north_of(beside_the_pole) == pytest.approx([-1, 0], abs=1e-3)
    for grid, has_north in ((UTM, True), (Grid((96, 96)), False)):
        assert ("N" in dict(labels_of(maps_figure(maps_on(grid), ["height"])))) == has_north


@pytest.mark.parametrize(("layer", "least"), [("sigma", 50), (BOTH, 35)])
def test_the_largest_sigma_is_far_from_the_white_of_holes(layer, least):
    """A difference of 2 in CIELAB is just noticeable, and black is 100 from white."""
    assert deltaE_cie76(rgb2lab(colouring(maps_on(), layer).rgb()), np.array([[[100, 0, 0]]])).min() > least


def test_the_colour_of_heights_fades_as_sigma_grows():
    maps = maps_on()
    both, plain = (colouring(maps, name).rgb().astype(int) for name in (BOTH, "height"))
    assert np.array_equal(both[:, :20], plain[:, :20])
    left = np.ptp(both, axis=2).sum(axis=0) / np.ptp(plain, axis=2).sum(axis=0)
    assert (np.diff(left[24:-2:8]) < 0).all()
    assert left[-1] == 0


def test_the_nearer_of_two_crossing_triangles_is_drawn():
    """Both cover the image. One comes nearer toward the right, and passes the other at column 20."""
    corners = np.array([[-1, -1], [99, -1], [-1, 99]], float)
    places = np.vstack(
        [np.column_stack([corners, np.ones(3)]), np.column_stack([corners, 0.795 + corners[:, 0] / 100])]
    )
    image = draw_mesh(places, np.arange(6).reshape(2, 3), np.repeat([[10.0], [200.0]], 3, axis=0), (40, 40))
    assert np.array_equal(image[..., 0], np.tile(np.where(np.arange(40) > 20, 200, 10), (40, 1)))


def test_a_key_says_how_far_the_values_go_beyond_it():
    sigma = np.append(np.linspace(0.05, 0.1, 999), 7.9)
    labels = [
        text.get_text().strip() for text in legend_figure(sigma_colouring(sigma, "sigma", Unit(1, "m"))).axes[0].texts
    ]
    assert labels == ["7.9"]


def test_the_preview_is_in_3d_without_vtk(tmp_path):
    """In perspective, the near side of a square is wider than the far one, and it stands askew."""
    script = "import sys; sys.modules['vtkmodules'] = None; from surfrec.cli import launch; launch()"
    words = ["fuse", write_tif(tmp_path / "a.tif", thinned(GROUND, 0.5)), "-o", tmp_path / "r"]
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True, check=True)
    assert "warning" not in done.stderr
    is_drawn = np.array(Image.open(tmp_path / "r" / "preview.png").convert("RGB"))[:570, :780].min(axis=2) < 240
    in_box = is_drawn[is_drawn.any(axis=1)][:, is_drawn.any(axis=0)]
    assert 0.5 < in_box.mean() < 0.85
    assert in_box.shape[1] > 1.2 * in_box.shape[0] > 300


@pytest.mark.parametrize(("name", "start"), [("a.pdf", b"%PDF"), ("a.svg", b"<?xml"), ("a.png", b"\x89PNG")])
def test_a_figure_is_exported_for_print(name, start, tmp_path):
    result = reconstruct_to(tmp_path / "r", "fuse", write_tif(tmp_path / "a.tif", GROUND[:20, :20]), "--noise", 1)
    run("export", result, tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)
