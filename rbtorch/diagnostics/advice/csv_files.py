"""Series in a CSV file, one row a step, as scripts and spreadsheets save them."""

import csv
import io
import re
from collections import Counter
from pathlib import Path

import numpy as np

from rbtorch.diagnostics.advice.csv_numbers import is_number, numbers

_DELIMITERS = ",;\t| "
_LINES_TO_JUDGE_BY = 60
#: obs_0, obs.1 and obs[2] are parts of one vector.
_PART = re.compile(r"(.*[^\W\d_])[_./ -]?\[?\d+\]?")
_UNIT = re.compile(r"[(\[].*[)\]]|[^_]{0,3}")
_MISSING = re.compile(r"[+-]?(nan|inf|n/?a|null|none)|#.*!|#n/a", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average)\b.*", re.IGNORECASE)

#: A line's number and its cells.
Line = tuple[int, list[str]]


def read_csv(path: Path, signal: str | None) -> dict[str, np.ndarray]:
    """Each column of numbers by its heading. Columns of text or dates are left out.

    With `signal`, a gap in another column does no harm.
    """
    text = _decode(path.read_bytes())
    try:
        delimiter = max(_DELIMITERS, key=lambda each: _fit(text, each))
        header, rows = _table(_lines(text, delimiter))
    except csv.Error as error:
        raise ValueError(f"it is not a table: {error}") from None
    line_numbers = [number for number, _ in rows]
    parts: dict[str, list[np.ndarray]] = {}
    stems = [match[1] if (match := _PART.fullmatch(name)) else name for name in header]
    for index, (name, stem) in enumerate(zip(header, stems, strict=True)):
        key = stem if stems.count(stem) > 1 and name != signal else name
        if signal not in (None, key) and signal in (*header, *stems):
            continue
        values = numbers([cells[index] for _, cells in rows], name, line_numbers)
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


def _lines(text: str, delimiter: str, most: int | None = None) -> list[Line]:
    """The lines that hold anything. Comments above the numbers stay: one may be the header."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    lines: list[Line] = []
    has_numbers = False
    for cells in reader:
        cells = [cell.strip().strip("\ufeff\u200b\x1a") for cell in cells]
        if cells and cells[0].startswith("#") and not cells[0].endswith(("N/A", "!")):
            if has_numbers:
                continue
            # numpy.savetxt writes its header as a comment.
            first = cells[0].lstrip("# ")
            cells = [first, *cells[1:]] if first or delimiter != " " else cells[1:]
        if any(cells):
            lines.append((reader.line_num, cells))
            has_numbers = has_numbers or _is_data(cells)
        if len(lines) == most:
            break
    return lines


def _is_data(cells: list[str]) -> bool:
    return 2 * sum(map(is_number, cells)) >= sum(map(bool, cells)) > 0


def _fit(text: str, delimiter: str) -> tuple[bool, float]:
    """How well it suits: lines of one length, and cells that are numbers."""
    try:
        lines = [cells for _, cells in _lines(text[: 2**20], delimiter, _LINES_TO_JUDGE_BY)]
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


def _table(lines: list[Line]) -> tuple[list[str], list[Line]]:
    """The headings and the rows under them, without a title above or a total below."""
    with_numbers = [len(cells) for _, cells in lines if any(map(is_number, cells))]
    if not with_numbers:
        raise ValueError("it has no rows of numbers")
    [(width, _)] = Counter(with_numbers).most_common(1)
    pattern = [is_number(cell) for cell in lines[len(lines) // 2][1]]

    def is_row(cells: list[str]) -> bool:
        known = sum(is_number(cell) for cell, usual in zip(cells, pattern, strict=False) if usual)
        return 2 * known > sum(pattern)

    first = next((index for index, (_, cells) in enumerate(lines) if is_row(cells)), 0)
    while first and _MISSING.fullmatch(lines[first - 1][1][0]):
        first -= 1
    above = [cells for _, cells in lines[max(first - 2, 0) : first]]
    has_units = len(above) == 2 and len(above[0]) == width and all(map(_UNIT.fullmatch, above[1]))
    header = above[0 if has_units and all(above[0][1:]) else -1] if above else []
    # pandas heads unnamed columns 0, 1, 2, after an empty cell for its index.
    counting = [str(index) for index in range(width)]
    if width > 1 and lines[first][1] in (counting, ["", *counting[:-1]]):
        header, first = [cell and f"series_{cell}" for cell in lines[first][1]], first + 1
    rows = [(number, cells) for number, cells in lines[first:] if cells != header]
    while rows and _is_note(rows[-1][1]):
        rows.pop()
    for number, cells in rows:
        if any(cells[width:]):
            raise ValueError(f"line {number} has {len(cells)} cells, and the others {width}")
        cells += [""] * (width - len(cells))
    if len(header) < width - 1 or any(header[width:]):
        header = ["series"] * width
    elif len(header) < width:  # R leaves its row names unheaded; a stray delimiter adds a column.
        header = ["", *header] if rows and rows[0][1][-1] else [*header, ""]
    return [name or "index" for name in header[:width]], rows


def _is_note(cells: list[str]) -> bool:
    return bool(_SUMMARY.fullmatch(cells[0])) or not any(map(is_number, cells))
