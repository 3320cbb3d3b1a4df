"""What each column of a sheet means, in a plain table, Optuna's, Tune's and raybo's own."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from raybo.tables.cells import fold, show, text_of, write_cell
from raybo.tables.names import (
    BEST_COLUMNS,
    GROUPS,
    OWN_COLUMNS,
    VERSION,
    VERSION_COLUMN,
    Names,
    unprefixed,
)
from raybo.tables.options import read_literal
from raybo.tables.reading import is_doubtful
from raybo.tables.sheet import Sheet

Role: TypeAlias = tuple[str, str]
"""A kind of column, and a name if there are many of the kind: ("config", "lr"), ("step", "")."""

UNKNOWN_CODE_PAGE = (
    "is not UTF-8, and depends on the code page; save the file as UTF-8, "
    "or pass encoding=, such as 'cp1252' for Western Europe and the Americas"
)

_OWN = {name: name for name in OWN_COLUMNS}
_PLAIN = _OWN | {"status": "state", "epoch": "step", "training_iteration": "step"}
_PLAIN |= dict.fromkeys(("trial_id", "run", "run_id"), "trial")
_OPTUNA = {"value": "value", "state": "state"}
_TUNE = {"value": "value", "trial_id": "trial", "training_iteration": "step"}
_BOOKKEEPING = re.compile(
    r"|#|id|index|number|unnamed:_\d+|date|datetime_\w+|duration|timestamp|system_attrs_.*"
    r"|done|pid|hostname|node_ip|logdir|experiment_(id|tag)|checkpoint_dir_name|should_checkpoint"
    r"|time_(this_iter|total)_s|\w+_since_restore|(timesteps|episodes)_total|warmup_time|"
    + "|".join(BEST_COLUMNS)
)
_GROUPED = re.compile(rf"({'|'.join(GROUPS)})\.(.*)", re.IGNORECASE | re.DOTALL)


@dataclass
class Columns:
    """The index of each column that is read."""

    roles: dict[Role, int] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)

    def one(self, kind: str) -> int | None:
        return self.roles.get((kind, ""))

    def named(self, kind: str) -> dict[str, int]:
        return {name: index for (own, name), index in self.roles.items() if own == kind}


def identify(
    sheet: Sheet, names: Names, value: str | None, renames: Mapping[str, str | None]
) -> Columns:
    """`value` is the objective's column; `renames` gives columns other names, or none."""
    objective = None if value is None else _index_of(sheet, "value", value)
    renamed = {_index_of(sheet, "columns", old): new or "" for old, new in renames.items()}
    sheet.header = [renamed.get(index, header) for index, header in enumerate(sheet.header)]
    _unpack_lists(sheet, names)
    prefixed = {names.find(unprefixed(header)) for header in sheet.header}
    fixed = _fixed_columns(sheet.header)
    columns, spare = Columns(), []
    for index, header in enumerate(sheet.header):
        role = _parameter(header, names, prefixed) or _other(sheet, index, names, fixed)
        if index == objective:
            _assign(sheet, columns, ("value", ""), index)
        elif role and (objective is None or role[0] != "value"):
            _assign(sheet, columns, role, index)
        elif not _BOOKKEEPING.fullmatch(fold(header)):
            spare.append(index)
    _check_version(sheet, columns)
    _check_parameters(sheet, names, columns, [sheet.header[index] for index in spare])
    _use_spare(sheet, names, columns, spare)
    return columns


def _index_of(sheet: Sheet, option: str, written: str) -> int:
    found = [index for index, header in enumerate(sheet.header) if header == written]
    found = found or [i for i, header in enumerate(sheet.header) if fold(header) == fold(written)]
    if len(found) != 1:
        raise sheet.error(
            f"{option}: expected one column named {written!r}, found {len(found)}"
            f"{_guess(written, sheet.header)} (the header has {listed(sheet.header)})"
        )
    return found[0]


def _unpack_lists(sheet: Sheet, names: Names) -> None:
    """Tune keeps a list of parameters in one cell: give each its own column."""
    for index, header in enumerate(sheet.header.copy()):
        name = unprefixed(header) or header
        if names.find(name) or not names.find(f"{name}.0"):
            continue
        lists = [read_literal(text_of(cell)) for cell in sheet.column(index)]
        lists = [items if isinstance(items, list) else [] for items in lists]
        width = max(map(len, lists), default=0)
        while names.find(f"{name}.{width}"):
            width += 1
        sheet.check_width(len(sheet.header) + width)
        sheet.header[index] = ""
        sheet.header += [f"{header}.{place}" for place in range(width)]
        for (_, cells), items in zip(sheet.rows, lists, strict=True):
            cells += [*map(write_cell, items), *[""] * (width - len(items))]


def _fixed_columns(headers: list[str]) -> dict[str, str]:
    """The kinds of column that are known by name, in the tool that wrote this header."""
    folded = set(map(fold, headers))
    if VERSION_COLUMN in folded:
        return _OWN
    if "training_iteration" in folded and any(name.startswith("config_") for name in folded):
        return _TUNE
    if "number" in folded and any(name.startswith("params_") for name in folded):
        return _OPTUNA
    return _PLAIN


def _parameter(header: str, names: Names, prefixed: set[str | None]) -> Role | None:
    name = names.find(unprefixed(header))
    if name is None and names.find(header) not in prefixed:  # `value` beside `params_value`
        name = names.find(header)
    return ("config", name) if name in names.parameters else None


def _other(sheet: Sheet, index: int, names: Names, fixed: dict[str, str]) -> Role | None:
    header = sheet.header[index]
    folded = fold(header)
    if kind := fixed.get(folded):
        # Numbers under `error` are measurements, and not messages.
        measured = kind == "error" and fixed is not _OWN and sheet.count_numbers(index)[0]
        return None if measured else (kind, "")
    if grouped := _GROUPED.fullmatch(header):
        kind, name = grouped[1].lower(), grouped[2]
        name = name if kind == "metrics" else names.find(name) or name
        return None if kind == "gradient" and name not in names.problem.gradients else (kind, name)
    if step := re.fullmatch(r"intermediate_values_([0-9]{1,9})", folded):
        return "trace", step[1]
    if folded.startswith("user_attrs_"):
        return "metrics", _metric_name(header[len("user_attrs_") :], names)
    constant = names.find(unprefixed(header)) or names.find(header)
    return ("constant", constant) if constant in names.constants else None


def _metric_name(written: str, names: Names) -> str:
    bounded = {fold(limit.name): limit.name for limit in names.problem.limits}
    return bounded.get(fold(written), written)


def _assign(sheet: Sheet, columns: Columns, role: Role, index: int) -> None:
    if is_doubtful(role[1]):
        raise sheet.error(f"the name of column {index + 1} {UNKNOWN_CODE_PAGE}")
    first = columns.roles.setdefault(role, index)
    if first != index:
        both = [f"{i + 1} ({show(sheet.header[i])})" for i in (first, index)]
        meaning = show(role[1]) if role[1] else f"the {role[0]}"
        raise sheet.error(
            f"in the header, columns {' and '.join(both)} both give {meaning}; "
            "delete or rename one, or leave it out with columns={name: None}"
        )


def _check_version(sheet: Sheet, columns: Columns) -> None:
    if (index := columns.one(VERSION_COLUMN)) is not None:
        for number, cells in sheet.rows:
            version = re.match("[0-9]{0,9}", cells[index])
            if version and int(version[0] or 0) > VERSION:
                cause = f"it has format {version[0]}, but this raybo reads up to {VERSION}"
                raise sheet.error(f"{cause}; upgrade raybo", number)


def _check_parameters(sheet: Sheet, names: Names, columns: Columns, spare: list[str]) -> None:
    """Fidelities and the source default to the real task's, and a conditional one may be unused."""
    for name in names.parameters:
        optional = name in names.problem.real or names.entries[name].get("when")
        if not optional and ("config", name) not in columns.roles:
            raise sheet.error(
                f"no column is named {name!r}{_guess(name, spare)} (the header has "
                f"{listed(sheet.header)}); rename one, or pass columns={{its name: {name!r}}}"
            )


def _use_spare(sheet: Sheet, names: Names, columns: Columns, spare: list[int]) -> None:
    """The only other column of numbers is the objective. Further ones are kept as metrics."""
    bounded = [limit.name for limit in names.problem.limits]
    measured = {
        index: (_metric_name(sheet.header[index], names), *sheet.count_numbers(index))
        for index in spare
        if unprefixed(sheet.header[index]) is None and not _GROUPED.match(sheet.header[index])
    }
    if columns.one("value") is None:
        free = [index for index, (name, *_) in measured.items() if name not in bounded]
        found = [index for index in free if measured[index][1]] or free
        if _fixed_columns(sheet.header) is _OPTUNA:  # named objectives, even if all trials failed
            found = [i for i in free if re.match("values?_", fold(sheet.header[i]))] or found
        if len(found) != 1:
            options = listed([sheet.header[index] for index in found])
            cause = f"any of {options} could hold" if found else "no column holds"
            raise sheet.error(f"{cause} the one objective; name its column with value=")
        _assign(sheet, columns, ("value", ""), found[0])
        spare.remove(found[0])
    for index in spare:
        name, numbers, texts = measured.get(index, ("", 0, 0))
        if name in bounded or (numbers and not texts):
            _assign(sheet, columns, ("metrics", name), index)
        else:
            columns.ignored.append(sheet.header[index])


def _guess(name: str, headers: list[str]) -> str:
    folded = {fold(unprefixed(header) or header): header for header in headers}
    close = difflib.get_close_matches(fold(name), folded, 1)
    return f"; did you mean {show(folded[close[0]])}?" if close else ""


def listed(headers: list[str], most: int = 12) -> str:
    shown = [show(header) for header in headers if header]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")
