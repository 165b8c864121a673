"""Write docs/api.md from the docstrings: `python docs/make_api.py`."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

MODULES = ["", ".io", ".cameras", ".cameras.render", ".priors", ".measure", ".view", ".lines", ".dynamics"]
INTRODUCTION = (
    "Written by `python docs/make_api.py`. What is not listed here is private. "
    "`help` on any name or method shows its parameters, and an example."
)


def call(name: str, thing: Any) -> str:
    if isinstance(thing, type) and issubclass(thing, Exception):
        return name
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(thing).parameters.values()]
    return name + str(inspect.Signature([each for each in parameters if each.name != "self"]))


def sections(thing: Any) -> tuple[str, dict[str, str]]:
    """Split a docstring into its description and its underlined sections."""
    description, *parts = re.split(r"\n\n(\w+)\n-+\n", inspect.cleandoc(thing.__doc__ or ""))
    return description, dict(zip(parts[::2], parts[1::2], strict=True))


def as_list(section: str) -> str:
    """Turn each `name : type` and the indented text below it into an item."""
    items = []
    for entry in re.split(r"\n(?=\S)", section):
        head, _, text = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        items.append(f"- `{name}`" + (f" ({kind})" if kind else "") + (": " + " ".join(text.split()) if text else ""))
    return "\n".join(items)


def prose(thing: Any) -> Iterator[str]:
    description, parts = sections(thing)
    yield description
    for title, text in parts.items():
        if title != "Examples":
            yield f"{title}:\n\n{as_list(text)}"


def members(kind: type) -> Iterator[str]:
    """List what a class offers, but for what it has from a public class, which lists that itself."""
    owners = [each for each in kind.__mro__ if each is kind or is_private(each)]
    listed = {name: member for each in reversed(owners) for name, member in vars(each).items()}
    for name, member in listed.items():
        is_value = isinstance(member, property | cached_property)
        if not name.startswith("_") and (is_value or inspect.isroutine(member)):
            about = " ".join(sections(member)[0].split())
            yield f"- `.{name if is_value else call(name, getattr(kind, name))}`" + (f": {about}" if about else "")


def is_private(kind: type) -> bool:
    modules = (import_module("surfrec" + name) for name in MODULES)
    return kind.__module__.startswith("surfrec") and not any(kind.__name__ in module.__all__ for module in modules)


def page() -> str:
    parts = ["# API reference", INTRODUCTION]
    for module in (import_module("surfrec" + name) for name in MODULES):
        parts += [f"## {module.__name__}", *prose(module)]
        for name in module.__all__:
            if inspect.ismodule(thing := getattr(module, name)):
                continue
            parts += [f"### {name}", f"`{call(name, thing)}`", *prose(thing)]
            if isinstance(thing, type) and (listed := "\n".join(members(thing))):
                parts.append("Members:\n\n" + listed)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
