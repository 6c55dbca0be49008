"""What a plot shows, as plain data."""

from dataclasses import dataclass, field
from typing import NamedTuple

from rbtorch.report.aggregate import Curve


class Style(NamedTuple):
    """Neighbouring styles differ in dashes as well as in colour."""

    colour: str
    dashes: tuple[float, ...] = ()
    width: float = 1.6


#: Okabe and Ito's colours, which stay apart under colour blindness; yellow is too pale for lines.
PALETTE = (
    Style("#0072b2"),
    Style("#e69f00", (5, 1.5)),
    Style("#009e73", (5, 1.2, 1.2, 1.2)),
    Style("#d55e00", (1.2, 1.2)),
    Style("#cc79a7", (2.5, 1.5)),
    Style("#56b4e9", (9, 1.5)),
    Style("#000000", (3, 1.2, 1, 1.2, 1, 1.2)),
)
INPUT = Style("#d55e00", width=1.2)
MEASURED = Style("#56b4e9", width=2.8)
PREDICTED = Style("#111111", (3, 2), 1.2)
REFERENCE = Style("#666666", (1, 2), 1.3)


class Series(NamedTuple):
    label: str
    curve: Curve
    style: Style = PALETTE[0]
    #: A name to write beside each point. Such points are not joined.
    point_names: list[str] | None = None


@dataclass(frozen=True)
class Plot:
    """A logarithmic axis falls back to a linear one for values that do not suit it."""

    title: str
    x_label: str
    y_label: str
    series: list[Series]
    note: str = ""
    log_x: bool = False
    log_y: bool = False
    #: Values that the y axis must take in, such as 0.
    y_includes: tuple[float, ...] = ()
    #: Horizontal and vertical reference lines, by label.
    levels: dict[str, float] = field(default_factory=dict)
    marks: dict[str, float] = field(default_factory=dict)
    #: What it is about, as the title of a plot that stands without the page.
    subject: str = ""

    @property
    def legend(self) -> list[tuple[str, Style, bool]]:
        """Each label, its style, and whether it is drawn as a line."""
        entries = [(each.label, each.style, each.point_names is None) for each in self.series]
        entries += [(label, REFERENCE, True) for label in self.levels | self.marks]
        return [entry for entry in entries if entry[0]]
