"""Pieces of a page. All text is escaped."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

_FORMATS: dict[str, tuple[str, dict[str, Any]]] = {
    "svg": ("svg+xml", {"metadata": {"Date": None, "Creator": None}}),
    "jpeg": ("jpeg", {"pil_kwargs": {"quality": 85, "subsampling": 0}}),
}


def text(words: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(words)}</p>' if kind else f"<p>{escape(words)}</p>"


def section(title: str, *parts: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{''.join(parts)}</section>"


def folded(title: str, parts: Sequence[str]) -> str:
    """Hide some parts until their title is pressed."""
    return f"<details><summary>{escape(title)}</summary>{''.join(parts)}</details>" if parts else ""


def facts(by_heading: Mapping[str, str]) -> str:
    rows = (f"<dt>{escape(name)}</dt><dd>{escape(fact)}</dd>" for name, fact in by_heading.items())
    return f"<dl>{''.join(rows)}</dl>"


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = "".join(_row("td", row) for row in rows)
    return f"<table>{_row('th', head)}{body}</table>" if body else ""


def bars(rows: Iterable[tuple[str, float]]) -> str:
    """Show fractions from 0 to 1."""
    lines = (
        f'<tr><td>{escape(name)}</td><td>{fraction:.0%}</td><td><div style="width:{fraction:.1%}"></div></td></tr>'
        for name, fraction in rows
    )
    return f'<table class="bars">{"".join(lines)}</table>'


def figure(drawn: Any, description: str, image_format: str = "svg") -> str:
    """Curves are drawn as vectors. Pictures are JPEGs, whose size has a bound."""
    return f'<img alt="{escape(description)}" src="{source_of(drawn, image_format)}">'


def captioned(drawn: Any, caption: str) -> str:
    return f"<figure>{figure(drawn, caption, 'jpeg')}<figcaption>{escape(caption)}</figcaption></figure>"


def gallery(images: Iterable[str]) -> str:
    """Set images side by side where there is room."""
    return f'<div class="gallery">{"".join(images)}</div>'


def source_of(drawn: Any, image_format: str) -> str:
    media, options = _FORMATS[image_format]
    drawn.savefig(buffer := io.BytesIO(), format=image_format, **options)
    return f"data:image/{media};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
