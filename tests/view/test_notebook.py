"""A notebook, run by a real kernel."""

import base64
import io
import re

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from PIL import Image

from support.browser import changed_share, filled_share, needs_browser, opened, picture, wait_until_ready
from surfrec.view.interactive.opengl import can_draw

CELLS = {
    "start": "import sys, surfrec; from surfrec import cameras, io, priors; grid = surfrec.Grid((40, 40), unit='m')",
    "hills": "hills = priors.Matern(3, 9, 2).sample(grid, seed=0)",
    "blank": "surfrec.Surface(grid)",
    "surface": "(surface := surfrec.reconstruct(cameras.Heights(hills, grid, 0.1)))",
    "solid": "surfrec.Solid().update(io.read_depth('examples/ring'))",
    "with trame": "surface.plot()",
    "plain": "sys.modules['trame_vtk'] = None; surface.plot(layer='sigma')",
}


@pytest.fixture(scope="module")
def shown(examples):
    """What each cell displays, by its media types."""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in CELLS.values()])
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": examples}}).execute()
    last_outputs = (cell.outputs[-1].get("data") if cell.outputs else None for cell in notebook.cells)
    return dict(zip(CELLS, last_outputs, strict=True))


@pytest.mark.parametrize(("cell", "words"), [("surface", "1,600 measurements"), ("solid", "14 depth frames")])
def test_a_result_shows_a_summary_and_a_picture(shown, cell, words):
    html = shown[cell]["text/html"]
    assert words in html
    image = Image.open(io.BytesIO(base64.b64decode(re.search('base64,(.*?)"', html)[1])))
    assert filled_share(np.array(image)) > 0.1


def test_a_surface_without_data_shows_its_name(shown):
    assert list(shown["blank"]) == ["text/plain"]


@pytest.mark.skipif(not can_draw(), reason="VTK cannot draw: OpenGL is not installed")
def test_with_trame_the_plot_is_a_widget(shown):
    assert "application/vnd.jupyter.widget-view+json" in shown["with trame"]


@needs_browser
@pytest.mark.slow
def test_without_it_the_plot_turns_in_the_saved_output(shown, tmp_path):
    (tmp_path / "saved.html").write_text(f"<meta charset=utf-8>{shown['plain']['text/html']}", encoding="utf-8")
    with opened(tmp_path / "saved.html") as page:
        wait_until_ready(frame := page.frame_locator("iframe"))
        assert frame.get_by_role("button", pressed=True).inner_text() == "sigma"
        before = picture(frame)
        page.mouse.move(500, 250)
        page.mouse.down()
        page.mouse.move(650, 280, steps=5)
        page.mouse.up()
        assert changed_share(before, picture(frame)) > filled_share(before) / 3 > 0.03
