"""Small pieces of HTML. Every text is escaped here, so that users' text stays text."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from typing import Any

from PIL import Image

from oe_framework.maths.arrays import Array


def asset(name: str) -> str:
    return (resources.files("oe_framework.report") / "assets" / name).read_text(encoding="utf-8")


def paragraphs(texts: Iterable[str], style: str = "") -> str:
    opening = f'<p class="{style}">' if style else "<p>"
    return "".join(f"{opening}{escape(text)}</p>" for text in texts)


def note(text: str) -> str:
    return paragraphs([text], "note")


def data_address(data: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def image(data: bytes, kind: str, description: str) -> str:
    return f'<img alt="{escape(description)}" src="{data_address(data, kind)}">'


def pictures(titles: Sequence[str], rows: Mapping[str, Sequence[Array]]) -> str:
    """Lay out arrays of bytes under their titles. An empty title gets no heading."""
    heads = "".join(f"<th>{escape(title)}</th>" for title in titles)
    lines = [f"<tr><td></td>{heads}</tr>"]
    for label, images in rows.items():
        cells = "".join(
            f"<td>{image(png(pixels), 'png', f'{title} {label}'.strip())}</td>"
            for title, pixels in zip(titles, images, strict=False)
        )
        lines.append(f"<tr><th>{escape(label)}</th>{cells}</tr>")
    return f'<table class="pictures">{"".join(lines)}</table>'


def facts(values: Mapping[str, Any]) -> str:
    labels = (key.replace("_angstrom", " (Å)").replace("_", " ") for key in values)
    rows = (
        f"<tr><th>{escape(label)}</th><td>{escape(_words(value) or '–')}</td></tr>"
        for label, value in zip(labels, values.values(), strict=True)
    )
    return f'<table class="facts">{"".join(rows)}</table>'


def png(pixels: Array) -> bytes:
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, "png", compress_level=3)
    return stream.getvalue()


def _words(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_words, value))
    if isinstance(value, dict):
        return "; ".join(f"{key} {_words(item)}" for key, item in value.items())
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "–" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
