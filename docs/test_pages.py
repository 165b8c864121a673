"""Every command and example of the manual runs, and each tutorial's interval holds its truth."""

import re
import runpy

import matplotlib
import pytest

from pasting import PAGES, ROOT, blocks_of, paste

SAMPLES = sorted(ROOT.glob("samples/*.py"))
TUTORIALS = {  # the truth and the estimate, as they are printed; the truth's unit in the estimate's; the largest sigma
    "drone.md": (r"true volume is (\S+) m³", r"net volume: (\S+) ± (\S+)", 1, 0.06),
    "object.md": (r"true volume is (\S+) cm³", r"volume: (\S+) ± (\S+)", 1000, 0.07),
    "camera.md": (r"truly holds (\S+) m³", r"Both trips: (\S+) ± (\S+)", 1, 0.03),
}


@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_ends_in_an_interval_that_holds_the_truth(name, tmp_path):
    truth_pattern, estimate_pattern, factor, largest_share = TUTORIALS[name]
    printed = paste(ROOT / "docs" / "tutorials" / name, tmp_path)
    truth = factor * float(re.search(truth_pattern, printed)[1])
    value, sigma = map(float, re.findall(estimate_pattern, printed)[-1])
    assert abs(value - truth) < 1.96 * sigma < 1.96 * largest_share * truth


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks_of(page, "(?:sh|python)") and page.name not in TUTORIALS],
    ids=lambda page: page.name,
)
def test_a_page_works_as_pasted(page, tmp_path):
    printed = paste(page, tmp_path)
    assert ("Wrote " in printed) >= (" -o " in "".join(blocks_of(page, "sh")))


def test_no_command_hides_in_a_block_that_is_not_run():
    unrun = [line for page in PAGES for block in blocks_of(page, "console") for line in block.splitlines()]
    runnable = [line for line in unrun if "PHOTOGRAPHS" not in line]  # those are the reader's own
    assert [line for line in runnable if line.startswith("surfrec")] == []


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_sample_makes_its_picture(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    runpy.run_path(str(sample), run_name="__main__")
    assert (tmp_path / f"{sample.stem}.png").stat().st_size > 10_000


def test_links_lead_somewhere():
    pages = [*PAGES, ROOT / "CONTRIBUTING.md"]
    links = [page.parent / link for page in pages for link in re.findall(r"\]\(([\w./-]+)", page.read_text("utf-8"))]
    assert [link for link in links if not link.exists()] == []
