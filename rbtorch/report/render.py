"""Filling a template. Every value is escaped, and every plot is embedded in the page."""

import base64
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rbtorch.report.plots import Plot
from rbtorch.report.svg import to_svg
from rbtorch.report.wording import counted, figure, interval, listed


def render(template: str, **values: Any) -> str:
    return _ENVIRONMENT.get_template(template).render(values)


def _image(plot: Plot) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(to_svg(plot)).decode()}"


_ENVIRONMENT = Environment(
    loader=PackageLoader("rbtorch.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters.update(
    {each.__name__: each for each in (figure, interval, counted, listed)}, image=_image
)
