"""Gathers a sheet's rows into trials, as the bodies of `add` events."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from raybo.space import Values
from raybo.tables.cells import is_missing, show
from raybo.tables.columns import Columns, listed
from raybo.tables.names import Names
from raybo.tables.rows import OutsideError, Reading, Row, RowReader
from raybo.tables.sheet import Sheet


@dataclass
class _Draft:
    """A trial, with its steps as the file counts them; None stands for a trial's last."""

    values: Values
    rows: list[int] = field(default_factory=list)
    results: dict[int | None, tuple[Reading, dict[str, Any]]] = field(default_factory=dict)
    lower: list[tuple[Reading, Values, dict[str, Any]]] = field(default_factory=list)
    state: str | None = None
    error: str | None = None


class Gathering:
    """The trials of a sheet, and the rows that gave none."""

    def __init__(self, sheet: Sheet, names: Names, columns: Columns, decimal: str | None) -> None:
        self._sheet, self._columns, self._problem = sheet, columns, names.problem
        self._reader = RowReader(sheet, names, columns, decimal)
        self._configs: dict[tuple[str, ...], Values | str] = {}
        self._drafts: list[_Draft] = []
        self._latest: dict[Any, _Draft] = {}
        self._first_rows: dict[str, Row] = {}
        self._steps: set[int] = set()
        self.outside: dict[int, str] = {}
        self.unfinished: list[int] = []
        for row in sheet.rows:
            try:
                self._take(row)
            except OutsideError as cause:
                self.outside[row[0]] = str(cause)
        last = max(self._steps, default=0)
        self._last_only = self._problem.steps == 1 and bool(self._steps - {1})
        self._shift = int(0 in self._steps and last != self._problem.steps and not self._last_only)
        self.trials = [trial for draft in self._drafts if (trial := self._finish(draft))]

    def _take(self, row: Row) -> None:
        reading, trace = self._reader.reading(row), self._reader.trace(row)
        details = self._reader.details(row)
        self._steps.update(trace, () if reading.step is None else [reading.step])
        stepped, index = self._columns.one("step") is not None, self._columns.one("trial")
        name = row[1][index] if stepped and index is not None else ""
        if stepped and reading.step is None and reading.value is not None:
            self._check_needs_no_step(reading)
        if reading.state == "running" and reading.value is None and not (trace or name):
            self.unfinished.append(row[0])  # it may not have its parameters yet
            return
        values = self._values(row, name)
        at = self._reader.lower(row, values)
        draft = self._draft_for(name, values, reading, at)
        draft.rows.append(row[0])
        draft.state = reading.state or draft.state
        draft.error = draft.error if reading.error is None else reading.error
        for step, value in trace.items():
            draft.results[step] = replace(reading, step=step, value=value), {}
        if trace:
            reading = replace(reading, step=max(trace))
        if reading.value is not None and at:
            draft.lower.append((reading, at, details))
        elif reading.value is not None:
            draft.results[reading.step] = reading, details
        elif reading.step is not None and not trace and reading.state != "failed":
            self.unfinished.append(row[0])

    def _check_needs_no_step(self, reading: Reading) -> None:
        if self._problem.steps > 1 and math.isfinite(reading.value or 0):
            raise self._sheet.error("the value has no step; fill it in", reading.row)

    def _values(self, row: Row, name: str) -> Values:
        """Only a trial's first row needs to give its configuration."""
        if name and (first := self._first_rows.setdefault(name, row)):
            row = row if any(self._reader.config_cells(row)) else first
        cells = self._reader.config_cells(row)
        if cells not in self._configs:
            try:
                self._configs[cells] = self._reader.values(row)
            except OutsideError as cause:
                self._configs[cells] = str(cause)
        if isinstance(values := self._configs[cells], str):
            raise OutsideError(values)
        return values

    def _draft_for(self, name: str, values: Values, reading: Reading, at: Values | None) -> _Draft:
        """Rows share a trial by its name, or else by their configuration until a step repeats."""
        key = name or tuple(values.values())
        draft = self._latest.get(key)
        told = draft.results.get(reading.step) if draft and not at else None
        if draft and name and (draft.values != values or told):
            clash = f"another configuration in {self._sheet.unit} {draft.rows[0]}"
            if told and draft.values == values:
                clash = f"this step in {self._sheet.unit} {told[0].row} too"
            cause = f"trial {show(name)} has {clash}; give each trial its own name"
            raise self._sheet.error(cause, reading.row)
        if draft is None or (not name and (told or reading.step is None)):
            draft = self._latest[key] = _Draft(values)
            self._drafts.append(draft)
        return draft

    def _finish(self, draft: _Draft) -> dict[str, Any] | None:
        told = list(draft.results.values())
        broken = [r.value for r, _ in told if not math.isfinite(r.value or 0)]
        state, error = draft.state, draft.error
        if state != "stopped" and (
            broken or (state is None and not told and not is_missing(error or ""))
        ):
            state, error = "failed", error or f"the value was {broken[0]}"
        whole = state in (None, "completed")
        if self._last_only:
            told = [max(told, key=lambda result: result[0].step or 0)] if told and whole else []
        # A pruned trial's value is of some earlier step, which the file doesn't give.
        told = [(r, details) for r, details in told if whole or r.step is not None]
        results = sorted(filter(None, (self._result(*result) for result in told)), key=_step_of)
        lower = [
            (result[0], at, result[1])
            for reading, at, details in draft.lower
            if (result := self._result(reading, details))
        ]
        if not (results or lower or state in ("failed", "stopped")):
            self.unfinished += [row for row in draft.rows if row not in self.outside]
            return None
        if state != "failed":
            ended = whole and results and results[-1][0] == self._problem.steps
            state = "completed" if ended else "stopped"
        trial = {"values": draft.values, "state": state, "results": results}
        return (
            trial
            | ({"lower": lower} if lower else {})
            | ({} if error is None else {"error": error})
        )

    def _result(self, reading: Reading, details: dict[str, Any]) -> tuple[int, Any] | None:
        last = self._problem.steps
        step = last if reading.step is None or self._last_only else reading.step + self._shift
        if not 1 <= step <= last:
            self.outside[reading.row] = f"step: a trial has steps 1 to {last}, got {step}"
            return None
        finite = math.isfinite(reading.value or 0)
        return (step, {"value": reading.value, **details}) if finite else None

    def notes(self) -> list[str]:
        """What was taken for granted, for the user to check."""
        objective = self._sheet.header[self._columns.roles["value", ""]]
        notes = [] if objective.lower() == "value" else [f"The objective is {show(objective)}."]
        if self._columns.ignored:
            notes.append(f"Not read: {listed(self._columns.ignored)}.")
        if constants := self._reader.other_constants:
            notes.append(f"The space has other constants than these trials: {listed(constants)}.")
        if self._last_only:
            notes.append("The study has no steps, so each trial has its last value.")
        if self._shift:
            notes.append("The steps count from 0, so each was raised by 1.")
        return notes


def _step_of(result: tuple[int, Any]) -> int:
    return result[0]
