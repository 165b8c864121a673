"""The manual's commands and code, the samples and the docstrings' examples all run."""

import doctest
import inspect
import pkgutil
import re
import runpy
import shlex
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import matplotlib
import pytest

import surfrec
import surfrec.cameras.render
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


def public_objects():
    modules = [surfrec, *(getattr(surfrec, name) for name in surfrec.__all__), surfrec.cameras.render]
    named = [getattr(module, name) for module in filter(inspect.ismodule, modules) for name in module.__all__]
    return [each for each in named if inspect.isclass(each) or inspect.isfunction(each)]


def has_arguments(thing):
    is_exception = inspect.isclass(thing) and issubclass(thing, Exception)
    return not is_exception and bool(inspect.signature(thing).parameters)


@pytest.mark.parametrize("thing", list(filter(has_arguments, public_objects())), ids=lambda thing: thing.__name__)
def test_a_public_name_says_what_it_takes_and_shows_an_example(thing):
    assert "Parameters\n---" in inspect.getdoc(thing)
    assert ">>>" in thing.__doc__
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation is not None:
        assert "Returns\n---" in inspect.getdoc(thing)


def modules_with_examples():
    names = [module.name for module in pkgutil.walk_packages(surfrec.__path__, "surfrec.")]
    return [name for name in names if ">>>" in Path(find_spec(name).origin).read_text(encoding="utf-8")]


@pytest.mark.parametrize("module", modules_with_examples())
def test_examples_in_docstrings(module, beside_examples):
    result = doctest.testmod(import_module(module))
    assert result.attempted
    assert not result.failed
