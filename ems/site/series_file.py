"""Series files: CSV with a header row and a column of ISO 8601 times with offsets."""

import csv
import io
import math
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path

import numpy as np

from ems.arrays import Floats, Indices
from ems.errors import InputError, Problem
from ems.site.text import GARBLED, NOT_UTF8, decode, read_bytes, suggest

_NO_VALUE = {"", "-", "na", "n/a", "#n/a", "nan", "null"}
_MOST_PROBLEMS = 5


@dataclass(frozen=True, eq=False)
class Column:
    """One column's rows in order of time, each time once."""

    starts: Floats
    """Seconds since the epoch."""
    values: Floats
    """NaN where a row has no value."""
    lines: Indices


@dataclass(frozen=True)
class _Row:
    start: float
    line: int
    cells: list[str]


@dataclass(frozen=True)
class _Table:
    header: list[str]
    rows: list[_Row]
    problems: list[Problem]


def read_column(path: Path, name: str) -> Column:
    """Raises `InputError`. A problem has no line if the file cannot be opened or lacks the column."""
    table = _parse(read_bytes(path), path)
    index = _column_index(table.header, name, path)
    problems = list(table.problems)
    found: dict[float, tuple[float, int]] = {}
    for row in table.rows:
        cell = row.cells[index].strip() if index < len(row.cells) else ""
        value = _number(cell)
        if value is None:
            message = f"{name}: expected a finite number such as 1234.5, not {cell!r}"
            problems.append(Problem(message, path, row.line))
            continue
        earlier, line = found.setdefault(row.start, (value, row.line))
        if math.isnan(earlier):
            found[row.start] = value, row.line
        elif value != earlier and not math.isnan(value):
            message = f"{name}: line {line} has the same time and another value; remove one of the two"
            problems.append(Problem(message, path, row.line))
    if not problems and all(math.isnan(value) for value, _ in found.values()):
        problems.append(Problem(f"column {name!r} has no values", path, 1))
    if problems:
        raise InputError(_first_few(problems))
    values, lines = zip(*found.values(), strict=True)
    return Column(np.array(list(found)), np.array(values), np.array(lines))


# The content is the key, so a file that many devices share is parsed once and a changed one afresh.
@lru_cache(maxsize=32)
def _parse(data: bytes, path: Path) -> _Table:
    records = _records(decode(data, path), path)
    if not records:
        raise InputError(Problem("the file is empty; expected a header row such as `time,kw`", path, 1))
    header = [cell.strip() for cell in records[0][1]]
    time_index = next((index for index, name in enumerate(header) if name.casefold() == "time"), 0)
    rows, problems = [], []
    for line, cells in records[1:]:
        try:
            if any(cell.strip() for cell in cells[len(header) :]):
                raise ValueError(
                    f"{len(cells)} cells under a header of {len(header)}; write decimals with a point"
                )
            rows.append(_Row(_timestamp(cells[time_index] if time_index < len(cells) else ""), line, cells))
        except ValueError as error:
            problems.append(Problem(str(error), path, line))
    return _Table(header, sorted(rows, key=lambda row: row.start), problems)


def _records(text: str, path: Path) -> list[tuple[int, list[str]]]:
    """The rows that hold anything, with their lines."""
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, cells) for cells in reader if any(cell.strip() for cell in cells)]
    except csv.Error as error:
        raise InputError(Problem(f"not valid CSV: {error}", path, reader.line_num)) from None


def _column_index(header: list[str], name: str, path: Path) -> int:
    matches = [index for index, title in enumerate(header) if title == name]
    matches = matches or [index for index, title in enumerate(header) if title.casefold() == name.casefold()]
    if not matches and GARBLED in "".join(header):
        raise InputError(Problem(NOT_UTF8, path, 1))
    if not matches:
        raise InputError(Problem(f"no column {name!r}{suggest(name, filter(None, header))}", path))
    if len(matches) > 1:
        raise InputError(Problem(f"{len(matches)} columns are named {name!r}; rename all but one", path, 1))
    return matches[0]


def _timestamp(cell: str) -> float:
    try:
        moment = datetime.fromisoformat(cell.strip().upper())
    except ValueError:
        raise ValueError(f"expected a time such as 2026-07-15T00:00+08:00, not {cell!r}") from None
    if moment.tzinfo is None:
        raise ValueError(f"the time {cell!r} has no UTC offset; add one, such as +08:00 or Z")
    if not 1900 <= moment.year < 2200:
        raise ValueError(f"the year of {cell!r} is not from 1900 to 2199")
    return moment.timestamp()


def _number(cell: str) -> float | None:
    """NaN for a cell that says there is no value, None for one that makes no sense."""
    if cell.casefold() in _NO_VALUE:
        return math.nan
    try:
        value = float(cell.replace("−", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _first_few(problems: list[Problem]) -> list[Problem]:
    """A year of rows with the same fault must not bury the other files' problems."""
    problems = sorted(problems, key=lambda problem: problem.line or 0)
    shown, rest = problems[:_MOST_PROBLEMS], problems[_MOST_PROBLEMS:]
    if len(rest) < 2:
        return problems
    return [*shown, Problem(f"{len(rest)} more rows are wrong from here on", rest[0].file, rest[0].line)]
