"""Tables of numbers in text, as programs, spreadsheets and people write them.

Cells may be separated by commas, semicolons, tabs, bars or spaces, may be quoted, and may have a decimal
comma. Titles, a row of units and comments (`#`, `%`, `//`) are passed over. The text may be UTF-8, UTF-16 or
Windows-1252. A time's unit may stand in its column's name, in a row of units, or in each cell. A bad cell
is an error that gives its line.
"""

import collections
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.files import read_text

MAX_TEXT_BYTES = 64 << 20
_DELIMITERS = (";", "\t", ",", "|", " ")
_PROBED_LINES, _PROBED_CHARACTERS = 200, 200_000
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "“": '"', "”": '"', "\ufeff": ""}
)
# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells.
_COMMENT = re.compile(r"#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//")
_SPACED_IMAGINARY = re.compile(r"(?<=[\d.]) ?([-+]) +(?=[\d.,]+(?:[eE][-+]?\d+)?[ij])")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(
        ("us", "µs", "μs", "usec", "µsec", "μsec", "micros", "microsecond", "microseconds"), 1e-6
    ),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("ps", "picosecond", "picoseconds"), 1e-12),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
}
_DURATION = re.compile(r"(.*[\d.,]) ?([^\W\d_]+)")
_LOST_VALUE = re.compile(r"(?i)|-+|n/?a|null|none|#.*|.*\d[.,]?\d.*")


class Table(NamedTuple):
    values: np.ndarray  # complex128 [row, column]
    is_complex: np.ndarray  # bool [column]: whether any of its cells was written with an imaginary part
    headers: list[list[str]]  # each line above the numbers that has a cell for every column
    left_out: list[str]  # the names of the columns that hold no numbers
    durations: dict[tuple[str, ...], np.ndarray]  # seconds of columns such as 2.5 ms, by their headers


def parse_number(cell: str) -> float | complex | None:
    """A real value, or a complex one as MATLAB or NumPy writes it. A comma is a decimal mark."""
    try:
        return float(cell)
    except ValueError:
        text = cell.strip("'").replace(",", ".")
    try:
        return float(text)
    except ValueError:
        text = re.sub(r"\s*([-+()])\s*", r"\1", text).replace("+-", "-")
    # Python reads a lone j as the imaginary unit; here it is a column's name.
    text, count = re.subn(r"(?<=[\d.fN])\*?[ijIJ](?=\)?$)", "j", text.replace("nanj", "NaNj"))
    try:
        return complex(text) if count else None
    except ValueError:
        return None


def _duration(cell: str) -> float | None:
    found = _DURATION.fullmatch(cell)
    value, unit = (parse_number(found[1]), SECONDS.get(found[2].lower())) if found else (None, None)
    return value * unit if isinstance(value, float) and unit else None


def read_table(file: Path) -> Table:
    """The numbers of a file, below any titles and headers. Comments and empty lines are passed over."""
    text = read_text(file, MAX_TEXT_BYTES).translate(_TYPOGRAPHY)
    if text.startswith("# Created by Octave"):
        raise InputError(f"{file}: is in Octave's own text format; save it with -v7")
    delimiter, numeric = _dialect(file, text)
    lines = ((number, line, _cells(line, delimiter)) for number, line in _lines(text))
    headers: list[list[str]] = []
    above: tuple[int, list[str]] = 0, []
    for first in lines:
        number, line, cells = first
        found = _numeric(cells)
        if _COMMENT.match(line):
            # A lone # may be the name of an index column.
            is_name = cells[0] == "#" and delimiter != " "
            cells = cells if is_name else _cells(line.lstrip("#%/ "), delimiter)
        elif found == numeric:
            if not _are_column_numbers(cells, text):
                break
        elif len(found) > 1 and found[0] and (all(found) or len(found) == len(numeric)):
            # No title starts with a number and is as wide as the table: this row is damaged.
            _refuse(file, number, cells, numeric)
        above = above if _COMMENT.match(line) else (number, cells)
        # R names no column for its row labels.
        cells = ["", *cells] if len(cells) == len(numeric) - 1 and len(cells) > 1 else cells
        if len(cells) == len(numeric):
            headers.append(cells)
    _check_is_no_row(file, *above, numeric)
    if len(numeric) < len(above[1]) <= line.count(delimiter) + 1 and delimiter != " ":
        # Its last columns are named, and empty.
        headers.append(above[1][: len(numeric)])
    if not all(numeric) and not headers:
        _refuse(file, number, cells, (True,) * len(numeric))
    timed: dict[int, list[float]] = {i: [] for i, cell in enumerate(cells) if _duration(cell) is not None}
    values, is_complex = _values(file, itertools.chain([first], lines), numeric, headers, timed)
    durations = {tuple(h[column] for h in headers): np.array(seconds) for column, seconds in timed.items()}
    left_out = [name for name, kept in zip(headers[-1], numeric) if not kept] if headers else []
    return Table(
        values, is_complex, [list(itertools.compress(h, numeric)) for h in headers], left_out, durations
    )


def _check_is_no_row(file: Path, number: int, cells: list[str], numeric: tuple[bool, ...]) -> None:
    """The line above the table may be its first row, damaged. A header's numbers only label columns."""
    found = _numeric(cells)
    labels = list(itertools.compress(cells, found))
    if len(cells) != len(numeric) or not labels or found == numeric:
        return
    are_whole = all(re.fullmatch(r"-?\d+", label) for label in labels)
    if are_whole and (len(set(labels)) == len(labels) > 2 or labels in (["0"], ["0", "1"], ["1", "2"])):
        return
    if any(_LOST_VALUE.fullmatch(cell) for cell, is_, due in zip(cells, found, numeric) if due and not is_):
        _refuse(file, number, cells, numeric)
    warnings.warn(f"{file}, line {number}: took it for a title, though it holds numbers", stacklevel=2)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    stripped = (line.strip(" \n") for line in io.StringIO(text))
    return ((number, line) for number, line in enumerate(stripped, 1) if line.strip())


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = _SPACED_IMAGINARY.sub(r"\1", line.strip("[];")).replace("\t", " ")
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numeric(cells: list[str]) -> tuple[bool, ...]:
    return tuple(parse_number(cell) is not None for cell in cells)


def _dialect(file: Path, text: str) -> tuple[str, tuple[bool, ...]]:
    """The delimiter under which most of the first lines are alike, and which of their cells are numbers."""
    probe, size = [], 0
    for _, line in _lines(text):
        if not _COMMENT.match(line):
            probe.append(line)
            size += len(line)
        if len(probe) == _PROBED_LINES or (size > _PROBED_CHARACTERS and len(probe) > 10):
            break
    best, chosen = 0.0, None
    for delimiter in _DELIMITERS:
        rows = (_numeric(_cells(line, delimiter)) for line in probe if delimiter in line + " ")
        for numeric, count in collections.Counter(rows).items():
            # Splitting at decimal commas gives lines that are alike too, but with cells that are no numbers.
            score = count * (1 if all(numeric) else 0.9)
            if any(numeric) and score > best:
                best, chosen = score, (delimiter, numeric)
    if chosen is None:
        raise InputError(f"{file}: is text, but has no numeric columns")
    return chosen


def _are_column_numbers(cells: list[str], text: str) -> bool:
    """pandas heads unnamed columns 0, 1, 2, …; in a table of integers that could be a row."""
    is_count = len(cells) > 1 and cells == [str(i) for i in range(len(cells))]
    return is_count and re.search(r"\d[.j]", text[:_PROBED_CHARACTERS]) is not None


def _values(
    file: Path,
    lines: Iterator[tuple[int, str, list[str]]],
    numeric: tuple[bool, ...],
    headers: list[list[str]],
    timed: dict[int, list[float]],
) -> tuple[np.ndarray, np.ndarray]:
    """The numeric columns, and which are complex. The `timed` columns' seconds are appended to them."""
    values: list[float | complex | None] = []
    marks = _DecimalMarks(file)
    is_complex, numbers = np.zeros(sum(numeric), bool), []
    for number, line, cells in lines:
        # Files that were joined repeat their header.
        if _COMMENT.match(line) or not any(cells) or cells in headers:
            continue
        kept = list(itertools.compress(cells, numeric))
        row = [parse_number(cell) for cell in kept]
        if None in row or len(row) < len(is_complex) or len(cells) > len(numeric):
            _refuse(file, number, cells, numeric)
        marks.see(number, kept)
        for column, seconds in timed.items():
            cell = cells[column] if column < len(cells) else ""
            if (time := 0.0 if parse_number(cell) == 0 else _duration(cell)) is None:
                raise InputError(f"{file}, line {number}, column {column + 1}: '{cell:.30}' is not a time")
            seconds.append(time)
        if complex in map(type, row):
            is_complex |= [isinstance(value, complex) for value in row]
        values += row
        numbers.append(number)
    marks.check()
    if not values:
        raise InputError(f"{file}: has a header, but no numeric columns below it")
    table = np.array(values, complex).reshape(-1, len(is_complex))
    finite = np.isfinite(table).all(axis=1)
    if not finite.all():
        raise InputError(f"{file}, line {numbers[finite.argmin()]}: holds a NaN or infinite value")
    return table, is_complex


class _DecimalMarks:
    """Refuses a table in which a comma or a point may be separating thousands."""

    def __init__(self, file: Path):
        self.file = file
        self.first: dict[str, tuple[int, str]] = {}
        self.decimal: set[str] = set()
        self.forms: set[tuple[int, bool]] = set()  # a column, and whether a cell of it has a point

    def see(self, number: int, cells: list[str]) -> None:
        for mark in ".,":
            if mark not in self.first and (cell := next((c for c in cells if mark in c), None)):
                self.first[mark] = number, cell
        for mark in self.first.keys() - self.decimal:
            if any(mark in cell and not _GROUPED.fullmatch(cell) for cell in cells):
                self.decimal.add(mark)
        if not self.decimal:
            self.forms.update((column, "." in cell) for column, cell in enumerate(cells))

    def check(self) -> None:
        # Three decimals are common, but not in a column whose other cells are whole numbers.
        is_mixed = len(self.forms) > len({column for column, _ in self.forms})
        if len(self.first) == 2 or (not self.decimal and ("," in self.first or is_mixed)):
            number, cell = max(self.first.values())
            raise InputError(
                f"{self.file}, line {number}: the mark in '{cell:.30}' may be a decimal mark or may separate "
                "thousands; save the numbers with one decimal mark and no separators"
            )


def _refuse(file: Path, number: int, cells: list[str], numeric: tuple[bool, ...]) -> NoReturn:
    if len(cells) != len(numeric):
        raise InputError(
            f"{file}, line {number}: has {len(cells)} cells, and other lines have {len(numeric)}"
        )
    column = next(i for i, (found, due) in enumerate(zip(_numeric(cells), numeric)) if found != due)
    cause = f"'{cells[column]:.30}' is not a number" if cells[column] else "the cell is empty"
    cause = cause if numeric[column] else "has a number, and other lines have none"
    raise InputError(f"{file}, line {number}, column {column + 1}: {cause}")
