"""Checks of arguments, with errors that name the argument."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any


def whole_number(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    """Return `value` as an int. A whole float, such as 1e6, counts."""
    if type(value) is int and minimum <= value <= maximum:
        return value
    if not _is_number(value) or value % 1 != 0 or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    if value > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, not {int(value):,}")
    return int(value)


def number_in(name: str, value: Any, low: float, high: float, *, open_low: bool = False) -> float:
    """Return `value` as a float if it lies in [low, high], or in (low, high] with `open_low`."""
    if not _is_number(value) or not low <= value <= high or (open_low and value == low):
        interval = f"{'(' if open_low else '['}{low:g}, {high:g}]"
        raise ValueError(f"{name} must be a number in {interval}, not {value!r}")
    return float(value)


def or_none(check: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    return lambda name, value: None if value is None else check(name, value)


def positive_or_none(name: str, value: float | None) -> float | None:
    return None if value is None else number_in(name, value, 0, math.inf, open_low=True)


def flag(name: str, value: Any) -> bool:
    """Refuse what is merely truthy, such as a mistyped "flase" from the command line."""
    if value not in (True, False):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
