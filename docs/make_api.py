"""Write docs/api.md from the docstrings: `python docs/make_api.py`."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

MODULES = ["", ".cameras", ".cameras.render", ".priors", ".measure", ".view", ".lines", ".dynamics"]


def call(name: str, thing: Any) -> str:
    if isinstance(thing, type) and issubclass(thing, Exception):
        return name
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(thing).parameters.values()]
    return name + str(inspect.Signature([each for each in parameters if each.name != "self"]))


def prose(thing: Any) -> str:
    """Parameters become a list, and examples a block of code."""
    text, *example = re.split(r"\n\n(?=>>>)", inspect.cleandoc(thing.__doc__ or ""), maxsplit=1)
    text = re.sub(r"(?m)^([\w, ]+) : ", r"- `\1`: ", re.sub(r"(?m)^(\w+)\n-+\n", r"\1:\n\n", text))
    return "\n\n".join([text, *(f"```pycon\n{each}\n```" for each in example)])


def members(kind: type) -> Iterator[str]:
    owners = [each for each in reversed(kind.__mro__) if each.__module__.startswith("surfrec")]
    for name, member in {name: member for each in owners for name, member in vars(each).items()}.items():
        is_value, is_call = isinstance(member, property | cached_property), inspect.isroutine(member)
        if not name.startswith("_") and (is_value or is_call):
            about = " ".join((member.__doc__ or "").split())
            yield f"- `.{name if is_value else call(name, getattr(kind, name))}`" + f": {about}" * bool(about)


def page() -> str:
    parts = ["# API reference", "Written by `python docs/make_api.py`. What is not listed here is private."]
    for module in (import_module("surfrec" + name) for name in MODULES):
        parts += [f"## {module.__name__}", prose(module)]
        for name in module.__all__:
            if not inspect.ismodule(thing := getattr(module, name)):
                parts += [f"### {name}", f"`{call(name, thing)}`", prose(thing)]
                parts += (
                    ["Members:\n\n" + listed]
                    if isinstance(thing, type) and (listed := "\n".join(members(thing)))
                    else []
                )
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
