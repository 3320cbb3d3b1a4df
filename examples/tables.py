"""Reads columns of a CSV file, also as spreadsheets save one. A bad file is a ValueError."""

import codecs
import csv
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, TextIO

_MISSING = ("", "na", "n/a", "nan")
_DATES = ("%Y-%m", "%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S")


def number(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text.replace("\N{MINUS SIGN}", "-"))):
            return value
    raise ValueError("a number such as -1234.5")


def moment(text: str) -> datetime:
    """Local time. The year must come first, since 01/02/2016 can be read two ways."""
    with suppress(ValueError):
        return datetime.fromisoformat(text).replace(tzinfo=None)
    for form in _DATES:
        with suppress(ValueError):
            return datetime.strptime(text.replace("/", "-"), form)
    raise ValueError("a date such as 2016-01-31 or 2016-01-31 23:59:00")


def read_columns(path: Path, parsers: Mapping[str, Callable[[str], Any]]) -> list[list[Any]]:
    """Each row's values in the order of `parsers`, with None for an empty cell or NA.

    A column is found by the end of its name, in any case.
    """
    rows = []
    with _open(path) as file:
        lines = enumerate(file, start=1)
        delimiter, columns = _find_header(path, lines, list(parsers))
        for line, text in lines:
            cells = _split(text, delimiter)
            row = []
            for column, (name, parse) in zip(columns, parsers.items(), strict=True):
                cell = cells[column] if column < len(cells) else ""
                # Where semicolons separate cells, a comma is the decimal mark.
                plain = cell.replace(",", ".") if delimiter == ";" else cell
                try:
                    row.append(None if cell.lower() in _MISSING else parse(plain))
                except ValueError as error:
                    message = f"{path}, line {line}: {name}: expected {error}, got {cell!r}"
                    raise ValueError(message) from None
            if any(value is not None for value in row):
                rows.append(row)
    return rows


def _open(path: Path) -> TextIO:
    try:
        with path.open("rb") as file:
            wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    # Dates and numbers are ASCII, so the code page of the other columns doesn't matter.
    return path.open(encoding="utf-16" if wide else "utf-8-sig", errors="replace")


def _split(text: str, delimiter: str) -> list[str]:
    text = text[: csv.field_size_limit()]  # a binary file can be one long line
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _find_header(
    path: Path, lines: Iterator[tuple[int, str]], names: list[str]
) -> tuple[str, list[int]]:
    """The delimiter and the columns of `names`, from the first line that has them all."""
    for line, text in lines:
        for delimiter in ",;\t|":
            header = [cell.lower().replace(" ", "_") for cell in _split(text, delimiter)]
            found = [[i for i, cell in enumerate(header) if cell.endswith(n)] for n in names]
            if all(len(columns) == 1 for columns in found):
                return delimiter, [columns[0] for columns in found]
        if line == 10:
            break
    raise ValueError(f"{path}: expected a CSV header with one each of {', '.join(names)}")
