"""The jobs that could come next, with steps and fidelities, and the rows that each observes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from raybo.acquisition.candidates import Candidates
from raybo.planner.history import Record
from raybo.planner.layout import NEW_RUN, NO_RUN, Layout
from raybo.planner.observations import retained_steps
from raybo.planner.problem import Problem
from raybo.space import Values

_AT_TRUTH = 0.25


@dataclass(frozen=True)
class Option:
    """Run a paused trial, or else a new one with these `controls`, up to step `stop`."""

    record: Record | None
    controls: Values
    stop: int
    retained: tuple[Values, ...] = ()

    @property
    def start(self) -> int:
        return self.record.resume if self.record else 0


def next_rung(step: int, steps: int) -> int:
    """Where a trial that has run `step` steps is next reconsidered: thrice as far, later twice."""
    if not step:
        return max(steps // 50, 1)
    rung = int(step * (3.0 if step < steps / 8 else 2.0))
    return steps if rung * 1.3 >= steps else max(rung, step + 1)


def draw_controls(problem: Problem, rng: np.random.Generator, count: int) -> list[Values]:
    """Fidelities, low ones more often than high ones, and some at the real task."""
    controls = problem.controls
    if not controls.parameters:
        return [{}] * count
    uniform = rng.random((count, len(controls))) ** 1.5
    uniform[rng.random(uniform.shape) < _AT_TRUTH] = 1
    return [controls.decode(point) for point in controls.from_uniform(uniform)]


def lower_points(problem: Problem, controls: Values, shares: Sequence[float]) -> tuple[Values, ...]:
    """The traced fidelities at each share of the way up to `controls`; none if none is traced."""
    traced = {name: problem.fidelities[name] for name in problem.traced}
    return tuple(
        {name: f.nearest(f.low + share * (controls[name] - f.low)) for name, f in traced.items()}
        for share in (shares if traced else ())
    )


def candidates(
    layout: Layout, points: Tensor, options: Sequence[Option], *, whole: bool, zeros: bool
) -> Candidates:
    """The rows that each option [C] observes at its configuration in `points` [C, W].

    Args:
        whole: Observe the retained points of the trace, not only its end.
        zeros: Put the free rows of taKG∅ first: each row with one fidelity set to zero
            (Wu et al. 2019, section 2.4). The step counts as one only with `whole`.
    """
    problem = layout.problem
    runs = np.array([option.record.id if option.record else NEW_RUN for option in options])
    stops = np.array([option.stop for option in options])
    paid = [layout.tails([option.controls for option in options], stops, runs)]
    varying = [list(problem.fidelities).index(name) for name in problem.traced]
    varying += [layout.levels - 1] * layout.stepped
    for index in range(problem.retain - 1 if whole and varying else 0):
        lower = [o.controls | (o.retained[index] if o.retained else {}) for o in options]
        steps = [
            max(retained_steps(1, o.stop, problem.retain)[index], o.start + 1) for o in options
        ]
        paid.insert(-1, layout.tails(lower, np.array(steps), runs))
    free = []
    for level in range((layout.levels if whole else len(problem.fidelities)) if zeros else 0):
        # Rows that differ in this fidelity alone become one row.
        for tail in paid[-1:] if varying == [level] else paid:
            free.append(tail.index_fill(1, torch.tensor([level]), 0))
    true = np.array([problem.is_true(option.controls) for option in options])
    ends = problem.steps if whole else np.where(true, stops, problem.steps)
    own = layout.tails([problem.truth] * len(options), ends, np.where(true, runs, NO_RUN))
    return Candidates(points[:, None], torch.stack(free + paid, 1), own[:, None], len(free))
