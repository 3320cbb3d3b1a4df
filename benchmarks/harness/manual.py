"""Rewrites the manual's tables with what a benchmark has just measured.

A table in docs/ sits between `<!-- table: NAME -->` and `<!-- end of table -->`. The page chooses
its columns and the order of its rows. A figure that this run didn't measure stays as it is.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


@dataclass(frozen=True)
class Table:
    """Figures for the manual's table `name`. The first `keys` cells of a row are its label."""

    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    keys: int = 1


_offered: list[Table] = []


def offer(table: Table) -> None:
    """Make a table's figures known to the `writing` block that is open, if any."""
    _offered.append(table)


@contextmanager
def writing(docs: Path = DOCS) -> Iterator[None]:
    """Writes the tables offered inside it, once it ends without an error."""
    _offered.clear()
    yield
    if not _offered:
        raise SystemExit("--write: the manual has no table of this benchmark with these options")
    for table in _offered:
        print(write(table, docs))


def write(table: Table, docs: Path) -> str:
    """Update the page that shows `table`, and say what was done."""
    marked = re.compile(
        rf"(?<=<!-- table: {re.escape(table.name)} -->\n)(.*?)(?=<!-- end of table -->)", re.DOTALL
    )
    for page in sorted(docs.glob("*.md")):
        text = page.read_text(encoding="utf-8")
        if found := marked.search(text):
            header, _, *rows = [_cells(line) for line in found[0].strip().splitlines()]
            count = _merge(table, header, rows)
            lines = [_line(header), "|---" * len(header) + "|", *map(_line, rows)]
            text = text[: found.start()] + "\n".join(["", *lines, "", ""]) + text[found.end() :]
            page.write_text(text, encoding="utf-8")
            total = sum(bool(cell) for row in rows for cell in row[table.keys :])
            return f"{page.name}: wrote {count} of the {total} figures of the table {table.name}"
    raise SystemExit(f"--write: no page in {docs} has <!-- table: {table.name} -->")


def _merge(table: Table, header: list[str], rows: list[list[str]]) -> int:
    """Put the measured figures in `rows`, and return how many there were."""
    keys, count = table.keys, 0
    if not set(header[keys:]) & set(table.header):
        raise SystemExit(f"--write: the table {table.name} has none of the columns {table.header}")
    known = {_plain(row[:keys]): row for row in rows}
    for measured in table.rows:
        label = measured[:keys]
        figures = {
            header.index(column): cell
            for column, cell in zip(table.header[keys:], measured[keys:], strict=True)
            if column in header and cell and not re.search(r"\bnan\b", cell)
        }
        # A tuner with an @LABEL is another version of the code, which the manual isn't about.
        if not figures or "@" in "".join(label):
            continue
        if (row := known.get(_plain(label))) is None:
            rows.append(row := [*label, *[""] * (len(header) - keys)])
        for index, cell in figures.items():
            row[index] = cell
        count += len(figures)
    return count


def _plain(label: Sequence[str]) -> tuple[str, ...]:
    return tuple(re.sub(r"[*`]", "", cell) for cell in label)


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in line.strip()[1:-1].split("|")]


def _line(cells: Sequence[str]) -> str:
    return "|" + "".join(f" {cell} |" if cell else " |" for cell in cells)
