"""What the user asked for, checked once."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any, Literal, Protocol

import numpy as np

from raybo.planner.history import Estimate, History, Proposal
from raybo.space import Config, Float, Int, Space, Values
from raybo.space.parameters import is_number

PENDING = ("constant_liar", "penalize", "joint")
ACQUISITIONS = ("kg", "takg0", "takg", "ei")


class Plans(Protocol):
    """What an Engine needs of a planner."""

    def propose(self, history: History, count: int) -> list[Proposal]:
        """Up to `count` jobs; none if nothing can start now."""

    def recommend(self, history: History, context: Values) -> Estimate | None:
        """The configuration that is expected to be best in a context, which may be empty."""


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The options that `Study`, `minimize` and the Tune adapters share. `Study` explains them."""

    space: Mapping[str, Any]
    mode: str = "min"
    max_trials: int | None = None
    max_steps: int | None = None
    budget: float | None = None
    seed: int | None = None
    initial_configs: Sequence[Mapping[str, Any]] = ()
    acquisition: str = "kg"
    pending: str = "constant_liar"
    fidelities: Mapping[str, Float | Int] = field(default_factory=dict)
    traced: Sequence[str] = ()
    retain: int = 3
    cost: Callable[..., float] | Literal["time"] | None = None
    self_scheduled: bool = True
    """False if something else stops trials: the planner then proposes only whole, new ones."""

    def __post_init__(self) -> None:
        if isinstance(self.mode, list | tuple):
            raise ValueError(
                f"mode: raybo tunes one objective, got {self.mode!r}; combine them into one number"
            )
        check_one_of("mode", self.mode, ("min", "max"))
        check_one_of("acquisition", self.acquisition, ACQUISITIONS)
        check_one_of("pending", self.pending, PENDING)
        check_one_of("retain", self.retain, (2, 3))
        check_count("max_trials", self.max_trials)
        check_count("max_steps", self.max_steps)
        check_count("seed", self.seed, least=0)
        check_positive("budget", self.budget)
        if not self.decisions.parameters:
            raise ValueError("space: has nothing to tune; add a raybo.Float, Int or Choice")
        self._check_fidelities()
        if not (self.cost is None or self.cost == "time" or callable(self.cost)):
            raise ValueError(f"cost: expected None, 'time' or a function, got {self.cost!r}")
        if self.multi_fidelity and self.acquisition == "ei":
            raise ValueError("acquisition: 'ei' can't choose steps or fidelities; use 'kg'")
        if not self.multi_fidelity and self.acquisition.startswith("takg"):
            raise ValueError(f"acquisition: {self.acquisition!r} needs max_steps or fidelities")
        self.starts  # noqa: B018  (checks them)

    def _check_fidelities(self) -> None:
        if not isinstance(self.fidelities, Mapping):
            raise TypeError(f"fidelities: expected a dict of Floats, got {self.fidelities!r}")
        for name, fidelity in self.fidelities.items():
            if name in self.space:
                raise ValueError(f"{name}: is both in the space and a fidelity; keep one")
            if not isinstance(fidelity, Float | Int):
                raise TypeError(f"{name}: a fidelity is a raybo.Float or Int, got {fidelity!r}")
            fidelity.check(name)
            if not 0 <= fidelity.low < fidelity.high:
                raise ValueError(f"{name}: a fidelity needs 0 <= low < high, got {fidelity}")
            if fidelity.step is not None:
                fidelity.raw(fidelity.high, f"{name} (high)")
        if isinstance(self.traced, str) or not set(self.traced) <= set(self.fidelities):
            raise ValueError(
                f"traced: expected a list of names from {list(self.fidelities)}, "
                f"got {self.traced!r}"
            )

    @cached_property
    def decisions(self) -> Space:
        """What is being tuned."""
        return Space(self.space)

    @cached_property
    def controls(self) -> Space:
        """What else the planner sets in a job's configuration."""
        return Space(self.fidelities)

    @cached_property
    def truth(self) -> Values:
        """The controls of the real task."""
        return self.controls.values({name: f.high for name, f in self.fidelities.items()})

    @cached_property
    def starts(self) -> list[Values]:
        """The user's starting points; what one leaves out is at the middle of its range."""
        if isinstance(self.initial_configs, Mapping):
            raise TypeError("initial_configs: expected a list of configurations, got one dict")
        space = self.decisions
        middle = space.decode(space.from_uniform(np.full((1, len(space)), 0.5))[0])
        return [middle | self.values(config, partial=True) for config in self.initial_configs]

    @property
    def steps(self) -> int:
        """Steps in a whole trial: a trial without steps has one."""
        return self.max_steps or 1

    @property
    def multi_fidelity(self) -> bool:
        return self.steps > 1 or bool(self.fidelities)

    @property
    def sign(self) -> float:
        """Multiplies a value so that more is better."""
        return 1.0 if self.mode == "max" else -1.0

    def planner(self, seed: int) -> Plans:
        from raybo.planner.planner import Planner  # loads torch

        return Planner(self, seed)

    def config(self, values: Values) -> Config:
        return self.decisions.config(values) | self.controls.config(values)

    def values(self, config: Mapping[str, Any], *, partial: bool = False) -> Values:
        """Check a user's configuration. Controls that it leaves out are the real task's."""
        if not isinstance(config, Mapping):
            raise TypeError(f"expected a configuration as a dict, got {config!r}")
        controls = {k: v for k, v in config.items() if k in self.controls.parameters}
        decisions = {k: v for k, v in config.items() if k not in controls}
        values = self.decisions.values(decisions, partial=partial)
        return values | self.truth | self.controls.values(controls, partial=True)

    def is_true(self, values: Values) -> bool:
        """Whether a trial runs the real task."""
        return all(values[name] == raw for name, raw in self.truth.items())

    def price(self, values: Values, start: int, stop: int) -> float:
        """The cost of steps `start + 1 .. stop`, unless the cost is time."""
        if not callable(self.cost):
            shares = (values[name] / fidelity.high for name, fidelity in self.fidelities.items())
            # A floor, so that a fidelity of zero is cheap but not free.
            return (stop - start) * max(math.prod(shares), 1e-3)
        if stop <= start:
            return 0.0
        config = self.config(values)
        if self.max_steps is None:
            price = self.cost(config)
        else:
            price = self.cost(config, stop) - (self.cost(config, start) if start else 0)
        if not (is_number(price) and price > 0):
            raise ValueError(
                f"cost: must be above 0 and grow with the steps, got {price!r} "
                f"for steps {start + 1} to {stop} of {config}"
            )
        return float(price)

    def describe(self) -> dict[str, Any]:
        """What gives stored results their meaning, and so must not change on resuming."""
        return {
            "mode": self.mode,
            "max_steps": self.max_steps,
            "cost": "function" if callable(self.cost) else self.cost,
            "space": self.decisions.describe(),
            "fidelities": self.controls.describe(),
        }


def check_one_of(name: str, value: Any, options: Sequence[Any]) -> None:
    if value not in options:
        raise ValueError(f"{name}: expected one of {list(options)}, got {value!r}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """None or a whole number."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (whole and value >= least):
        raise ValueError(f"{name}: expected a whole number of {least} or more, got {value!r}")


def check_positive(name: str, value: Any) -> None:
    """None or a number."""
    if value is not None and not (is_number(value) and value > 0):
        raise ValueError(f"{name}: expected a number above 0, got {value!r}")
