"""`raybo report`, `raybo export` and `raybo import`."""

import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from raybo.cli.hints import with_flags
from raybo.cli.opening import opened
from raybo.cli.output import Answer
from raybo.study.storage import DATABASE
from raybo.tables import exporting
from raybo.tables.importing import check_file, import_file


def report(given: Namespace) -> Answer:
    from raybo.report.page import write_report

    with _in_our_words(), opened(given, "read") as engine:
        path = write_report(engine, _target(given)).absolute()
    return Answer({"file": str(path)}, [f"wrote {path}"])


def export(given: Namespace) -> Answer:
    with _in_our_words(), opened(given, "read") as engine:
        if given.file == "-":
            text = exporting.render(engine, "json" if given.json else given.format or "csv")
            return Answer(json.loads(text) if given.json else {}, [], verbatim=text)
        path = exporting.export(engine, _target(given), given.format).absolute()
        count = len(engine.records())
    trials = f"{count:,} trial{'s' * (count != 1)}"
    return Answer({"file": str(path), "trials": count}, [f"wrote {trials} to {path}"])


@contextmanager
def _in_our_words() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(with_flags(str(error))) from error


def _target(given: Namespace) -> Path:
    path = Path(given.file).expanduser()
    if path.name.startswith(DATABASE) or path.suffix == ".toml":
        raise ValueError(f"FILE: {path} could be a study's own file; choose another name")
    return path


def import_(given: Namespace) -> Answer:
    options = {"value": given.value, "encoding": given.encoding, "decimal": given.decimal}
    options["columns"] = dict(given.column) | dict.fromkeys(given.ignore)
    check = partial(check_file, path=given.file, **options)
    with _in_our_words(), opened(given, "create", before_creating=check) as engine:
        imported = import_file(engine, given.file, **options)
    data = {name: entry for name, entry in vars(imported).items() if not name.startswith("_")}
    return Answer(data, str(imported).split("\n"))
