import re
import sys

import pytest

from benchmarks.__main__ import BENCHMARKS, listing
from benchmarks.harness import manual
from benchmarks.harness.cells import Cell, Store
from benchmarks.harness.summary import print_table
from benchmarks.points import functions

PAGE = """Before.

<!-- table: speed -->

| tuner | fast | slow | claimed |
|---|---|---|---|
| **ours** | 1 | 2 | 3 |
| theirs | 4 | | 6 |

<!-- end of table -->

After.
"""


def test_only_the_figures_that_were_measured_are_rewritten(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(PAGE, encoding="utf-8")
    rows = [["ours", "nan, nan", 7, 0], ["theirs", "", "", 0], ["new", 8, 9, 0], ["a@old", 1, 1, 1]]
    with manual.writing(tmp_path):
        print_table("", ["name", "slow", "fast", "unshown"], rows, doc="speed")
    expected = PAGE.replace(" | 1 |", " | 7 |").replace("6 |\n", "6 |\n| new | 9 | 8 | |\n")
    assert page.read_text(encoding="utf-8") == expected


@pytest.mark.parametrize(
    ("doc", "column", "error"),
    [(None, "fast", "has no table"), ("other", "fast", "no page"), ("speed", "x", "none of the")],
)
def test_figures_with_no_place_are_refused(tmp_path, doc, column, error):
    (tmp_path / "page.md").write_text(PAGE, encoding="utf-8")
    with pytest.raises(SystemExit, match=error), manual.writing(tmp_path):
        print_table("", ["tuner", column], [["ours", 0]], doc=doc)


def test_every_benchmark_is_listed_and_every_marked_table_has_one():
    root = manual.DOCS.parent / "benchmarks"
    sources = {path: path.read_text(encoding="utf-8") for path in root.glob("*/*.py")}
    mains = {(path.parent.name, path.stem) for path in sources if "\ndef main(" in sources[path]}
    assert mains == {(package, name) for package, names in BENCHMARKS.items() for name in names}
    assert set(re.findall(r"^  (\w+) ", listing(), re.MULTILINE)) == {name for _, name in mains}

    pages = "".join(page.read_text(encoding="utf-8") for page in manual.DOCS.glob("*.md"))
    names = re.findall(r"<!-- table: (.*) -->", pages)
    assert len(names) == len(set(names)) == pages.count("<!-- end of table -->")
    for name in names:
        assert '"' + name.rstrip("0123456789") in "".join(sources.values())


@pytest.mark.parametrize(
    ("options", "tables"),
    [
        ("--running 1 8 --tuners raybo", {"functions", "running"}),
        ("--running 8 --tuners raybo raybo:pending=joint", {"pending"}),
    ],
)
def test_a_comparison_is_never_written_from_one_of_its_sides(
    tmp_path, monkeypatch, options, tables
):
    store, offered = Store(tmp_path / "functions"), []
    for tuner, running in [("raybo", 1), ("raybo", 8), ("raybo:pending=joint", 8)]:
        for problem in functions.STANDARD:
            store.add(Cell(tuner, problem, running, 0), {"best": -1, "pick": -2, "seconds": 1})
    monkeypatch.setattr(sys, "argv", ["", "--report", "--out", str(tmp_path), *options.split()])
    monkeypatch.setattr(manual, "_offered", offered)
    functions.main()
    assert {table.name for table in offered} == tables
