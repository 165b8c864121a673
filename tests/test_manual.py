"""The manual's commands and code, the samples and the docstrings' examples all run."""

import doctest
import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib
import pytest

import surfrec
from helpers import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:sh|python)")], ids=lambda page: page.name)
def test_a_page_works_as_pasted(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "samples" / "make_inputs.py"))
    for line in "".join(blocks(page, "sh")).splitlines():
        run(*shlex.split(line)[1:], *["--no-pictures"] * (" -o " in line or "--update" in line))
    for code in blocks(page, "python"):
        exec(code, {})


@pytest.mark.parametrize("sample", sorted(ROOT.glob("samples/*.py")), ids=lambda path: path.name)
def test_a_sample_makes_its_picture(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    runpy.run_path(str(sample), run_name="__main__")
    assert (tmp_path / f"{sample.stem}.png").stat().st_size > 10_000


def test_links_lead_somewhere():
    links = [
        page.parent / link for page in PAGES for link in re.findall(r"\]\(([\w./]+)", page.read_text(encoding="utf-8"))
    ]
    assert [link for link in links if not link.exists()] == []


def test_the_api_reference_is_current():
    assert runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]() == (ROOT / "docs" / "api.md").read_text(
        encoding="utf-8"
    )


def test_examples_in_docstrings():
    holders = (
        surfrec.Surface,
        surfrec.DenseFilter,
        surfrec.Scanner,
        surfrec.lines.Locality,
        surfrec.priors.Exponential,
    )
    results = [doctest.testmod(sys.modules[each.__module__]) for each in holders]
    assert all(result.attempted and not result.failed for result in results)
