"""Numbers and lists as a reader wants them."""

import math
from collections.abc import Sequence


def figure(value: float | None, digits: int = 3) -> str:
    """At least `digits` significant digits, with no exponent in the everyday range."""
    if value is None:
        return "–"
    if isinstance(value, int) or value == 0:
        return f"{int(value):,}"
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    magnitude = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    return f"{value:,.{max(digits - 1 - magnitude, 0)}f}"


def interval(ends: Sequence[float], digits: int = 3) -> str:
    return " to ".join(figure(end, digits) for end in ends)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def assignments(values: dict[str, str]) -> str:
    """Swept values as they were typed."""
    return " ".join(f"{key}={value}" for key, value in values.items())
