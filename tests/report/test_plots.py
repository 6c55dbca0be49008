import re
from xml.etree import ElementTree

import numpy as np
import pytest

from rbtorch.report.aggregate import Curve
from rbtorch.report.plots import Plot, Series
from rbtorch.report.svg import to_svg
from rbtorch.report.wording import figure


def labels(y, y_label="y", **options):
    curve = Curve(np.arange(1.0, len(y) + 1), np.array(y, float))
    svg = to_svg(Plot("title", "x", y_label, [Series("", curve)], **options))
    return [node.text for node in ElementTree.fromstring(svg).findall(".//{*}text")]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [r"$\nonsense{$", "cost in $ or $", "<b>&amp;", "損失"])
def test_a_name_stays_text(name):
    assert name in labels([1, 2], name)


def test_a_control_character_does_not_break_the_image():
    assert "a b" in labels([1, 2], "a\x01b")


@pytest.mark.filterwarnings("error")
def test_an_axis_is_logarithmic_only_if_the_values_allow_it():
    assert {"1e−4", "0.01", "1", "100"} <= set(labels([1e-4, 100], log_y=True))
    assert {"0", "50k", "100k"} <= set(labels([0, 1.5e5], log_y=True))


def test_a_reference_line_beyond_the_curve_is_in_view():
    assert "100" in labels([1, 2], levels={"optimum": 100})


def drawn(y, low=None, high=None, **options):
    """The image, and the height of each label of its y axis."""
    columns = (None if each is None else np.array(each, float) for each in (y, low, high))
    curve = Curve(np.arange(1.0, len(y) + 1), *columns)
    image = ElementTree.fromstring(to_svg(Plot("", "x", "y", [Series("", curve)], **options)))
    ticks = image.findall(".//{*}text[@text-anchor='end']")
    return image, {node.text: float(node.get("y")) for node in ticks}


@pytest.mark.parametrize(("y", "log_y"), [([0, 40, 100], False), ([1, 100, 10], True)])
def test_a_point_is_level_with_the_label_of_its_value(y, log_y):
    image, heights = drawn(y, log_y=log_y)
    points = [float(node.get("cy")) for node in image.findall(".//{*}circle")]
    assert points == [heights[str(value)] for value in y]
    assert heights["100"] == min(points)


def test_a_line_and_its_band_break_at_a_gap_and_a_lone_point_still_shows():
    y = np.array([*range(8), np.nan, 5, np.nan, *range(8)])
    image, _ = drawn(y, y - 1, y + 1)
    assert len(image.findall(".//{*}path[@stroke='#0072b2'][@fill='none']")) == 2
    assert len(image.findall(".//{*}path[@fill='#0072b2']")) == 2
    assert len(image.findall(".//{*}circle")) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("log_y", [False, True])
@pytest.mark.parametrize(
    "y", [[], [np.nan], [0, 0], [7], [1, 1 + 1e-15], [-1e308, 1e308], [5e-324, 1e308], [1, np.inf]]
)
def test_any_values_give_an_axis_with_labels_and_finite_positions(y, log_y):
    image, heights = drawn(y, y, y, log_y=log_y)
    assert 2 <= len(heights) <= 8
    assert not re.search(r"nan|inf", ElementTree.tostring(image, "unicode"))


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (25.713, "25.7"),
        (9.9996, "10.0"),
        (-0.012345, "-0.0123"),
        (1234567.8, "1,234,568"),
        (32, "32"),
        (-0.0, "0"),
        (3e-7, "3e-07"),
        (None, "–"),
    ],
)
def test_figures_have_three_significant_digits(value, text):
    assert figure(value) == text
