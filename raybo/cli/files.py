"""`raybo report`, `raybo export` and `raybo import`."""

import json
import re
from argparse import Namespace
from pathlib import Path

from raybo.cli.opening import opened
from raybo.cli.output import Answer
from raybo.study.storage import DATABASE
from raybo.tables import exporting
from raybo.tables.importing import import_file

_AS_FLAGS = {
    r"columns=\{name: None\}": "--ignore COLUMN",
    r"columns=\{its name: '(.*)'\}": r"--column COLUMN=\1",
    r"decimal=('[.,]')": r"--decimal \1",
    "with value=": "with --value",
    "pass encoding=": "pass --encoding",
}
"""The importer's messages name its Python options."""


def report(given: Namespace) -> Answer:
    from raybo.report.page import write_report

    with opened(given, "read") as engine:
        path = write_report(engine, _target(given)).absolute()
    return Answer({"file": str(path)}, [f"wrote {path}"])


def export(given: Namespace) -> Answer:
    with opened(given, "read") as engine:
        if given.file == "-":
            text = exporting.render(engine, "json" if given.json else given.format or "csv")
            return Answer(json.loads(text) if given.json else {}, [], verbatim=text)
        path = exporting.export(engine, _target(given), given.format).absolute()
        count = len(engine.records())
    trials = f"{count:,} trial{'s' * (count != 1)}"
    return Answer({"file": str(path), "trials": count}, [f"wrote {trials} to {path}"])


def _target(given: Namespace) -> Path:
    path = Path(given.file).expanduser()
    if path.name.startswith(DATABASE) or path.suffix == ".toml":
        raise ValueError(f"FILE: {path} could be a study's own file; choose another name")
    return path


def import_(given: Namespace) -> Answer:
    Path(given.file).expanduser().stat()  # a mistyped name must not start a study
    columns = dict(given.column) | dict.fromkeys(given.ignore)
    options = {"value": given.value, "encoding": given.encoding, "decimal": given.decimal}
    with opened(given, "create") as engine:
        try:
            imported = import_file(engine, given.file, columns=columns, **options)
        except ValueError as error:
            message = str(error)
            for python, flag in _AS_FLAGS.items():
                message = re.sub(python, flag, message)
            raise ValueError(message) from error
    data = {name: entry for name, entry in vars(imported).items() if not name.startswith("_")}
    return Answer(data, str(imported).split("\n"))
