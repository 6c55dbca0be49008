"""Series in a CSV file, one row a step, as scripts and spreadsheets save them."""

import csv
import io
import re
import warnings
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np

from rbtorch.diagnostics.advice.csv_numbers import has_decimal_comma, is_missing, is_number, numbers

_DELIMITERS = ",;\t| "
_LINES_TO_JUDGE_BY = 60
#: More lines than this above or below the numbers are no title or note, but missing steps.
_MOST_NOTES = 30
#: So many empty lines between the rows get a warning, and more are an error.
_MOST_STRAY_LINES = 2
#: obs_0, obs.1 and obs[2] are parts of one vector.
_PART = re.compile(r"(.*[^\W\d_])[_./ -]?\[?\d+\]?")
_UNIT = re.compile(r"[(\[].*[)\]]|[^_]{0,3}")
#: How a spreadsheet marks a cell that it could not compute.
_ERROR = re.compile(r"#\S+[!?]|#N/A")
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average)\b.*", re.IGNORECASE)

#: A line's number and its cells.
Line = tuple[int, list[str]]


def read_csv(path: Path, signal: str | None) -> dict[str, np.ndarray]:
    """Each column of numbers by its heading. Columns of text or dates are left out.

    With `signal`, a gap in another column does no harm.
    """
    # Python's csv module doubles the carriage returns on Windows, unless it is told not to.
    text = _decode(path.read_bytes()).replace("\r\r\n", "\n")
    try:
        delimiter = max(_DELIMITERS, key=lambda each: _fit(text, each))
        header, rows = _table(*_lines(text, delimiter))
    except csv.Error as error:
        raise ValueError(f"it is not a table: {error}") from None
    line_numbers = [number for number, _ in rows]
    has_commas = any(has_decimal_comma(cell) for _, cells in rows for cell in cells)
    parts: dict[str, list[np.ndarray]] = {}
    stems = [match[1] if (match := _PART.fullmatch(name)) else name for name in header]
    for index, (name, stem) in enumerate(zip(header, stems, strict=True)):
        key = stem if stems.count(stem) > 1 and name != signal else name
        if signal not in (None, key) and signal in (*header, *stems):
            continue
        values = numbers([cells[index] for _, cells in rows], name, line_numbers, has_commas)
        if values is not None:
            parts.setdefault(key, []).append(values)
    if not parts:
        raise ValueError("it has no column of numbers")
    return {name: np.column_stack(each) for name, each in parts.items()}


def _decode(data: bytes) -> str:
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return data.decode("utf-16")
    if data[1:2] == data[3:4] == b"\0" or data[:1] == data[2:3] == b"\0":
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")  # Digits are the same in every code page.


def _lines(text: str, delimiter: str, most: int | None = None) -> tuple[list[Line], list[int]]:
    """The lines that hold anything, and the numbers of the empty ones.

    Comments above the numbers stay: one may be the header.
    """
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    lines: list[Line] = []
    empty, has_numbers = [], False
    for cells in reader:
        cells = [cell.strip().strip("\ufeff\u200b\x1a") for cell in cells]
        is_comment = bool(cells) and cells[0].startswith("#") and not _ERROR.fullmatch(cells[0])
        if is_comment:
            if has_numbers:
                continue
            del lines[:-2]  # Comments may be many, and only the last can be headings.
            # numpy.savetxt writes its header as a comment.
            first = cells[0].lstrip("# ")
            cells = [first, *cells[1:]] if first or delimiter != " " else cells[1:]
        if any(cells):
            lines.append((reader.line_num, cells))
            has_numbers = has_numbers or _is_data(cells)
        elif not is_comment:
            empty.append(reader.line_num)
        if len(lines) == most:
            break
    return lines, empty


def _is_data(cells: list[str]) -> bool:
    return 2 * sum(map(is_number, cells)) >= sum(map(bool, cells)) > 0


def _fit(text: str, delimiter: str) -> tuple[bool, float]:
    """How well it suits: lines of one length, and cells that are numbers."""
    try:
        lines = [cells for _, cells in _lines(text[: 2**20], delimiter, _LINES_TO_JUDGE_BY)[0]]
    except csv.Error:
        return False, 0.0
    later = lines[len(lines) // 2 :]
    widths = {len(cells) for cells in later}
    cells = [cell for each in later for cell in each if cell]
    # Split at its decimal commas, a line has more parts than its header, and some like 05.
    splits_numbers = delimiter == "," and any(re.fullmatch(r"0\d+(;.*)?", each) for each in cells)
    words = [each for each in lines if not any(map(is_number, each))]
    outgrows_header = bool(words) and len(words[-1]) < min(widths, default=0) - (delimiter != ",")
    splits_column = outgrows_header and (splits_numbers or len(words[-1]) == 1)
    is_even = len(widths) == 1 and not splits_column
    share = sum(map(is_number, cells)) / max(len(cells), 1)
    return is_even and share > 0 and not (splits_numbers and not words), share


def _table(lines: list[Line], empty: list[int]) -> tuple[list[str], list[Line]]:
    """The headings and the rows under them, without a title above or a total below."""
    with_numbers = [cells for _, cells in lines if any(map(is_number, cells))]
    if not with_numbers:
        raise ValueError("it has no rows of numbers")
    [(width, _)] = Counter(map(len, with_numbers)).most_common(1)
    pattern = [is_number(cell) for cell in with_numbers[len(with_numbers) // 2]]

    def measured(cells: list[str]) -> list[str]:
        """The cells in the columns that usually hold numbers."""
        return [cell for cell, usual in zip(cells, pattern, strict=False) if usual]

    def has_gaps(cells: list[str]) -> bool:
        """Whether a line next to the rows is a step that lacks numbers, as in a warm-up."""
        if pattern[0] and is_number(cells[0]):
            return True
        # Beside empty cells, only a label such as a date tells a step from a note.
        is_labelled = any(measured(cells)) or (len(cells) == width and cells[0][:1].isdigit())
        return is_labelled and all(map(is_missing, measured(cells)))

    is_row = (2 * sum(map(is_number, measured(cells))) > sum(pattern) for _, cells in lines)
    first = next(index for index, found in enumerate(is_row) if found)
    while first and (has_gaps(lines[first - 1][1])):
        first -= 1
    if first and set(lines[first][1]) == {"-"}:  # A line of units, where no column has one.
        first += 1
    above = [cells for _, cells in lines[max(first - 2, 0) : first]]
    has_units = len(above) == 2 and len(above[0]) == width and all(map(_UNIT.fullmatch, above[1]))
    header = above[0 if has_units and all(above[0][1:]) else -1] if above else []
    # pandas heads unnamed columns 0, 1, 2, after an empty cell for its index.
    counting = [str(index) for index in range(width)]
    if width > 1 and lines[first][1] in (counting, ["", *counting[:-1]]):
        header, first = [cell and f"series_{cell}" for cell in lines[first][1]], first + 1
    rows = [(number, cells) for number, cells in lines[first:] if cells != header]
    while rows and _is_note(rows[-1][1]) and not has_gaps(rows[-1][1]):
        rows.pop()
    if not rows:
        raise ValueError("it has no rows of numbers")
    _check_nothing_is_skipped(lines, empty, rows)
    for number, cells in rows:
        if any(cells[width:]):
            raise ValueError(f"line {number} has {len(cells)} cells, and the others {width}")
        cells += [""] * (width - len(cells))
    if len(header) < width - 1 or any(header[width:]):
        header = ["series"] * width
    elif len(header) < width:  # R leaves its row names unheaded; a stray delimiter adds a column.
        header = ["", *header] if rows and rows[0][1][-1] else [*header, ""]
    return [name or "index" for name in header[:width]], rows


def _check_nothing_is_skipped(lines: list[Line], empty: list[int], rows: list[Line]) -> None:
    """Every line that is left out must be one of a few at the top or the bottom."""
    top, bottom = rows[0][0], rows[-1][0]
    inside = [number for number in empty if top < number < bottom]
    # In a single column, an empty line is exactly how a missing number is written.
    has_columns = len(rows[0][1]) > 1
    is_double_spaced = len(rows) > 3 and all(b[0] - a[0] == 2 for a, b in pairwise(rows))
    if inside and not (has_columns and is_double_spaced):
        if not has_columns or len(inside) > _MOST_STRAY_LINES:
            raise ValueError(
                f"line {inside[0]} is empty, but a series needs a number at every step: "
                "if no step is missing there, delete the empty lines"
            )
        for number in inside:
            warnings.warn(f"line {number} is empty, and was not counted as a step", stacklevel=2)
    skipped = sorted([*empty, *(number for number, _ in lines if not top <= number <= bottom)])
    for edge in ([n for n in skipped if n < top], [n for n in skipped if n > bottom]):
        if len(edge) > _MOST_NOTES:
            raise ValueError(
                f"line {edge[0]} starts {len(edge):,} lines without data, too many for a title or "
                "a note: if no steps are missing there, delete them"
            )


def _is_note(cells: list[str]) -> bool:
    return bool(_SUMMARY.fullmatch(cells[0])) or not any(map(is_number, cells))
