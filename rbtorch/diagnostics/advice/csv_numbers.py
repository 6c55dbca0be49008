"""A column of text as numbers, whichever country's marks it was written with."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np

_GROUPED = r"\d{1,3}(?P<mark>[.,' ])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d+)?"
_NUMBER = re.compile(rf"[+-]?(\d+([.,]\d*)?|[.,]\d+|{_GROUPED})(e[+-]?\d+)?%?|true|false")
_VECTOR = re.compile(r"(array|tensor)?\(?\[+(.*?)\]+(, *dtype=[\w.]+)?\)?", re.DOTALL)
#: Accountants write -1 as (1) or 1-.
_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/?a|<na>|null|none)|#.*[!?]|#n/a|[-?.]*", re.I)
_DECIMAL_COMMA = re.compile(r"[+-]?[\d.]*,\d+(e[+-]?\d+)?%?", re.I)
_FLAGS = {"true": "1", "false": "0"}


def is_number(cell: str) -> bool:
    cell = _plain(cell)
    if vector := _VECTOR.fullmatch(cell):
        return any(map(str.isdigit, vector[2]))
    return bool(_NUMBER.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether it is empty, or says that a number is lacking."""
    return bool(_MISSING.fullmatch(cell))


def has_decimal_comma(cell: str) -> bool:
    return "," in cell and bool(_DECIMAL_COMMA.fullmatch(cell)) and not _may_be_thousands(cell)


def numbers(cells: list[str], name: str, lines: list[int], has_commas: bool) -> np.ndarray | None:
    """[rows] or [rows, components]; None for a column of text.

    `has_commas` tells that the file has decimal commas somewhere, so that a point may group digits.
    """
    try:
        values = np.array(cells, float)
    except ValueError:
        pass
    else:
        _check_marks(cells, cells, name, lines, has_commas)
        return _finite(values, cells, name, lines)
    is_known = [is_number(cell) for cell in cells]
    if 2 * sum(is_known) <= len(cells) - sum(map(is_missing, cells)):
        return None
    if not all(is_known):
        raise _not_a_number(is_known.index(False), cells, name, lines)
    plain = [_FLAGS.get(cell, cell) for cell in map(_plain, cells)]
    if _VECTOR.fullmatch(plain[0]):
        return _finite(_vectors(plain, name, lines), cells, name, lines)
    readings = [each for mark in ".," if (each := _read(plain, _with_decimal(mark))) is not None]
    if not readings:
        raise ValueError(f"column {name!r} mixes decimal points and decimal commas")
    _check_marks(plain, cells, name, lines, has_commas)
    return _finite(readings[0], cells, name, lines)


def _plain(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).lower().replace("−", "-").replace("’", "'")
    negative = _NEGATIVE.fullmatch(cell)
    return f"-{negative[1] or negative[2]}" if negative else cell.strip("' ")


def _may_be_thousands(cell: str) -> bool:
    return cell[-4:-3] in (".", ",") and bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell))


def _check_marks(
    plain: list[str], cells: list[str], name: str, lines: list[int], has_commas: bool
) -> None:
    """Refuse a number such as 1.037, unless its column shows what the mark means."""
    for mark, other in (".,", ",."):
        rows = [row for row, cell in enumerate(plain) if mark in cell]
        if not rows or not all(_may_be_thousands(plain[row]) for row in rows):
            continue
        # If every number has the mark, both readings have the same correlation.
        if len(rows) == len(plain) and not (has_commas and other == ","):
            continue
        raise ValueError(
            f"line {lines[rows[0]]} has {cells[rows[0]]!r} in column {name!r}, which may be a "
            "fraction or thousands: save it with one decimal mark and no thousands separators"
        )


def _with_decimal(mark: str) -> Callable[[str], float]:
    other = "," if mark == "." else "."
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}' ]\d{{3}})+([{mark}]\d*)?")

    def read(cell: str) -> float:
        number = cell.removesuffix("%").strip()
        if grouped.fullmatch(number):
            number = re.sub(f"[{other}' ]", "", number)
        elif other in number:
            raise ValueError(cell)
        return float(number.replace(mark, ".")) / (100 if cell.endswith("%") else 1)

    return read


def _read(cells: list[str], read: Callable[[str], float]) -> np.ndarray | None:
    try:
        return np.array([read(cell) for cell in cells])
    except ValueError:
        return None


def _vectors(cells: list[str], name: str, lines: list[int]) -> np.ndarray:
    """Cells such as [0.1 0.2], which is how pandas saves a column of arrays."""
    rows: list[list[float]] = []
    for row, cell in enumerate(cells):
        vector = _VECTOR.fullmatch(cell)
        try:
            rows.append(
                [float(each) for each in re.findall(r"[^\s,\[\]]+", vector[2] if vector else "")]
            )
        except ValueError:
            raise _not_a_number(row, cells, name, lines) from None
        if len(rows[-1]) != len(rows[0]):
            raise ValueError(
                f"line {lines[row]} has {len(rows[-1])} values in column {name!r}, "
                f"and the first has {len(rows[0])}"
            )
    return np.array(rows)


def _finite(values: np.ndarray, cells: list[str], name: str, lines: list[int]) -> np.ndarray:
    for row in np.argwhere(~np.isfinite(values))[:, 0]:
        raise _not_a_number(row, cells, name, lines)
    return values


def _not_a_number(row: int, cells: list[str], name: str, lines: list[int]) -> ValueError:
    found = repr(cells[row][:40]) if cells[row] else "nothing"
    return ValueError(
        f"line {lines[row]} has {found} in column {name!r}, but a series needs a finite number at "
        "every step: mend it, or name another column as the signal"
    )
