"""A program written against a release keeps working: names may be added, but not go or change."""

import json
from pathlib import Path

import pytest

from tests.release import surface

RELEASES = sorted((Path(__file__).parents[1] / "fixtures").glob("*/surface.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def test_every_name_is_there_and_takes_the_same_calls(released):
    old, new = released["signatures"], surface.signatures()
    assert [name for name in old if name not in new] == []
    assert {name: why for name in old if (why := surface.breaks(old[name], new[name]))} == {}


@pytest.mark.parametrize("section", surface.NAMES)
def test_no_key_flag_or_metric_is_gone(released, section):
    assert set(released[section]) - surface.NAMES[section]() == set()


@pytest.mark.parametrize(
    ("new", "is_break"),
    [
        (lambda a, b=1, c=2, *, d=3, e=4: 0, False),
        (lambda a, b=1, *, d=3, **more: 0, False),
        (lambda a, *, d=3: 0, True),
        (lambda a, b=2, *, d=3: 0, True),
        (lambda a, c=2, b=1, *, d=3: 0, True),
        (lambda a, *, b=1, d=3: 0, True),
        (lambda a, b=1, *, d=3, e: 0, True),
        (lambda x, b=1, *, d=3: 0, True),
        (None, True),
    ],
)
def test_what_counts_as_a_break(new, is_break):
    old = surface.parameters(lambda a, b=1, *, d=3: 0)
    assert bool(surface.breaks(old, surface.parameters(new))) == is_break
