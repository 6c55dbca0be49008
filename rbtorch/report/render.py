"""Filling a template. Every value is escaped, and every plot is embedded in the page."""

import base64
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rbtorch.report import wording
from rbtorch.report.plots import Plot, to_svg


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("rbtorch.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        figure=wording.figure,
        interval=wording.interval,
        counted=wording.counted,
        listed=wording.listed,
        image=_image,
    )
    return environment


def _image(plot: Plot) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(to_svg(plot)).decode()}"
