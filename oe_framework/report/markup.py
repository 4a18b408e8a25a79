"""Filling in the pages' templates. They escape every text, so that users' text stays text."""

import base64
import hashlib
import io
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import attrs
import jinja2
from PIL import Image

from oe_framework.maths.arrays import Array

_SCRIPTS = "surface.js", "scene.js", "viewer.js"


@attrs.frozen
class Pictures:
    """A table of images, each as a data address, under their titles and beside their labels."""

    titles: Sequence[str]
    rows: Mapping[str, Sequence[str]]

    @classmethod
    def of(cls, titles: Sequence[str], rows: Mapping[str, Sequence[Array]]) -> "Pictures":
        return cls(titles, {label: list(map(png, images)) for label, images in rows.items()})


def page(template: str, **values: Any) -> str:
    """Return a whole page. Its policy has the browser refuse the network, and any other script."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("oe_framework.report"),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["percent"] = "{:.0%}".format
    script = '"use strict";\n' + "".join(map(_asset, _SCRIPTS))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    values |= {"style": _asset("style.css"), "script": script, "script_digest": digest}
    return environment.get_template(template).render(values).encode(errors="replace").decode()


def data_address(data: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def png(pixels: Array) -> str:
    """Return the data address of an array of bytes."""
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, "png", compress_level=3)
    return data_address(stream.getvalue(), "png")


def _asset(name: str) -> str:
    return (resources.files("oe_framework.report") / "assets" / name).read_text(encoding="utf-8")
