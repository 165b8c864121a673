"""Pieces of a page. All text is escaped."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any


def text(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return f"<p><table><tr>{''.join(f'<th>{name}</th>' for name in head)}</tr>{body}</table>" if body else ""


def figure(drawn: Any, description: str) -> str:
    drawn.savefig(buffer := io.BytesIO(), format="png", pil_kwargs={"compress_level": 3})
    return image(buffer.getvalue(), description)


def image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
