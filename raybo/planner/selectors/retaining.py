"""taKG's choice of the steps of a job that the model will keep. Thesis, eq. 3.2."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import torch

from raybo.acquisition.sampled import SampledKG
from raybo.core.history import Action
from raybo.model.isolation import tensor
from raybo.planner.candidates import OnTrace
from raybo.planner.state import Selector, State
from raybo.surrogate.axes.step import NEW_RUN


@dataclass(frozen=True)
class Retaining:
    """Another selector's jobs, each with the steps before its last that add most to its taKG.

    They cost nothing, so they are chosen after the configuration, the fidelities and the stop.
    """

    selector: Selector
    trace: OnTrace

    def choose(self, state: State, count: int) -> list[Action]:
        jobs = self.selector.choose(state, count)
        return [replace(job, retained_steps=self.best_steps(state, job)) for job in jobs]

    def best_steps(self, state: State, job: Action) -> tuple[int, ...]:
        layout, settings, size = state.layout, state.settings.candidates, state.problem.retain - 1
        grid = np.arange(job.start + 1, job.stop)
        if len(grid) <= size:
            return tuple(grid.tolist())
        if len(grid) > settings.retained_steps:
            grid = np.geomspace(grid[0], grid[-1], settings.retained_steps).round().astype(int)
        steps = np.array(list(combinations(np.unique(grid), size)))
        trials, run = [job.values] * len(steps), NEW_RUN if job.trial is None else job.trial
        points, tails = tensor(layout.space.encode(trials)), layout.tails(trials, job.stop, run)
        stops, whole = np.full(len(steps), job.stop), np.ones(steps.shape)
        sets = self.trace.until(state, points, tails, stops, whole, steps)
        # The last step first, so that every set gives it the same random numbers.
        free, paid = sets.observed.tensor_split([sets.free], 1)
        sets = replace(sets, observed=torch.cat([free, paid.flip(1)], 1))
        search = state.goal.aim(state)
        value = SampledKG.of(
            search.posterior, search.target, sets, state.rng, settings.retained_pairs
        )
        return tuple(steps[int(value.screen(sets)[0].argmax())].tolist())
