"""An immutable view of a study, and the jobs proposed from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from raybo.space import Values

State = Literal["running", "waiting", "paused", "completed", "stopped", "failed"]

DIVERGED = 1e30
"""Values this large, of either sign, are kept but taken as a diverged run."""


@dataclass(frozen=True)
class Result:
    """One told value."""

    value: float
    noise: float | None = None
    metrics: Mapping[str, Any] | None = None

    @property
    def usable(self) -> bool:
        return abs(self.value) < DIVERGED


@dataclass(frozen=True)
class Timing:
    """Seconds into a job at its first result, at its last, and at its end."""

    steps: int
    steps_between: int
    first: float
    last: float
    total: float


@dataclass(frozen=True)
class Record:
    """All that is known of one trial."""

    id: int
    values: Values
    state: State
    results: Mapping[int, Result] = field(default_factory=dict)
    lower: tuple[tuple[int, Values, Result], ...] = ()
    """Results told at lower values of the traced fidelities, each with its step."""
    resume: int = 0
    """The step that the trial would go on from."""
    checkpoints: Mapping[int, str] = field(default_factory=dict)
    timings: tuple[Timing, ...] = ()
    interruptions: int = 0
    error: str | None = None
    added: bool = False

    @property
    def step(self) -> int:
        """The last step with a result."""
        return max(self.results, default=0)


@dataclass(frozen=True)
class Proposal:
    """A job that has not been given an id. `trial` is None for a new trial."""

    trial: int | None
    values: Values
    start: int
    stop: int
    cost: float
    reason: str
    retained: tuple[Values, ...] = ()
    """Lower values of the traced fidelities that are worth telling too."""


@dataclass(frozen=True)
class History:
    """A study at one moment, as the planner sees it."""

    records: tuple[Record, ...] = ()
    pending: tuple[Proposal, ...] = ()
    """Jobs that are running, or promised and about to."""
    reasons: tuple[str, ...] = ()
    """Why each job so far was chosen, pending ones included."""
    trials_left: float = math.inf
    budget_left: float = math.inf
    spent: float = 0.0
    """Cost so far, with what pending jobs have reserved."""
    horizon: float = math.inf
    """The cost that is expected to fit before a timeout. It guides the plan but is no limit."""

    def assume(self, proposal: Proposal) -> Self:
        """The history once `proposal` has started."""
        records = self.records
        if (trial := proposal.trial) is not None:
            running = replace(records[trial], state="running")
            records = (*records[:trial], running, *records[trial + 1 :])
        return replace(
            self,
            records=records,
            pending=(*self.pending, proposal),
            reasons=(*self.reasons, proposal.reason),
            trials_left=self.trials_left - (proposal.trial is None),
            budget_left=self.budget_left - proposal.cost,
            spent=self.spent + proposal.cost,
            horizon=self.horizon - proposal.cost,
        )

    def affords(self, cost: float) -> bool:
        return cost <= self.budget_left + 1e-12 * (self.spent + abs(self.budget_left))


@dataclass(frozen=True)
class Estimate:
    """The model's belief about one configuration, in the user's units."""

    values: Values
    mean: float
    std: float
