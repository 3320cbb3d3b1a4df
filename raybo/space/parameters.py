"""The kinds of parameter.

A parameter has three forms: the *value* that the user sees, the *raw* number that is stored (the
value itself, or a choice's index), and the *columns* in [0, 1] that the model sees.
Mistakes are found by `check`, not on construction, so that the error can name the parameter.
"""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from enum import Enum
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]


def is_number(value: object) -> bool:
    """Whether `value` is a finite real number, and not a bool."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def label(value: object) -> Any:
    """`value` as JSON; an object that has no such form gets a name that survives a restart."""

    def name(thing: Any) -> Any:
        if isinstance(thing, np.generic):
            return thing.item()
        # These differ only by instance, so their type's name would let them swap places unseen.
        if isinstance(thing, Enum):
            return f"<{type(thing).__name__}.{thing.name}>"
        if isinstance(thing, np.dtype) or type(thing).__name__ == "dtype":
            return f"<{thing}>"
        named = thing if hasattr(thing, "__qualname__") else type(thing)
        return f"<{named.__qualname__}>"

    try:
        return json.loads(json.dumps(value, default=name), parse_constant=str)
    except (TypeError, ValueError):
        return name(value)


def is_plain(value: object) -> bool:
    """Whether `label` keeps all of `value`, but for tuples becoming lists."""
    try:
        json.dumps(value, default=np.generic.item, allow_nan=False)
    except (TypeError, ValueError):
        return False
    return True


@dataclass(frozen=True)
class _Range:
    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None

    width = 1

    def check(self, name: str) -> None:
        for field in ("low", "high"):
            if not is_number(bound := getattr(self, field)):
                raise ValueError(f"{name}: {field} must be a finite number, got {bound!r}")
        if self.low > self.high:
            raise ValueError(f"{name}: needs low <= high, got {self.low} > {self.high}")
        if math.isinf(self.high - self.low):
            raise ValueError(f"{name}: {self.low} to {self.high} is too wide for a float")
        if self.log and self.low <= 0:
            raise ValueError(f"{name}: log=True needs low > 0, got {self.low}")
        if self.step is not None and not (is_number(self.step) and self.step > 0):
            raise ValueError(f"{name}: step must be a number above 0, got {self.step!r}")

    @property
    def size(self) -> float:
        """How many values there are; infinite for a continuum."""
        if self.step is None:
            return 1 if self.low == self.high else math.inf
        return math.floor((self.high - self.low) / self.step + 1e-9) + 1

    def describe(self) -> dict[str, Any]:
        bounds = {"low": self.low, "high": self.high, "log": bool(self.log), "step": self.step}
        return {"kind": type(self).__name__, **label(bounds)}

    def raw(self, value: Any, name: str) -> float:
        slack = 1e-9 * (self.high - self.low)
        least = self.low * (1 - 1e-9) if self.log else self.low - slack
        if not (is_number(value) and least <= value <= self.high + slack):
            raise ValueError(
                f"{name}: expected a number from {self.low} to {self.high}, got {value!r}"
            )
        raw = self.nearest(float(value))
        if self.step is not None and abs(raw - value) > 1e-6 * self.step:
            raise ValueError(
                f"{name}: expected {self.low} plus a multiple of {self.step}, got {value!r}"
            )
        return raw

    def value(self, raw: float) -> Any:
        return raw

    def encode(self, raws: Array) -> Array:
        """[n] -> [n, 1]"""
        start, end = self._edges()
        scaled = np.log(raws) if self.log else raws
        return ((scaled - start) / ((end - start) or 1.0))[:, None]

    def decode(self, columns: Array) -> float:
        if self.step is None and not 0 < columns[0] < 1:
            return float(self.low if columns[0] <= 0 else self.high)
        return self.nearest(float(self.unscale(columns[0])))

    def snap(self, columns: Array) -> Array:
        """The nearest columns that stand for a value. [n, 1] -> [n, 1]"""
        if self.step is None:
            return columns * (self.size > 1)
        index = np.round((self.unscale(columns[:, 0]) - self.low) / self.step)
        return self.encode(self.low + self.step * index.clip(0, self.size - 1))

    def from_uniform(self, uniform: Array) -> Array:
        return self.snap(uniform[:, None])

    def raws(self) -> list[float]:
        return [self.nearest(self.low + i * (self.step or 0)) for i in range(int(self.size))]

    def _edges(self) -> tuple[float, float]:
        # Half a step beyond each end gives the end values a full share of the cube.
        half = (self.step or 0) / 2
        low = self.low - half
        high = self.high if self.step is None else self.low + (self.size - 1) * self.step + half
        return (math.log(max(low, self.low / 2)), math.log(high)) if self.log else (low, high)

    def unscale(self, unit: Any) -> Any:
        start, end = self._edges()
        scaled = start + unit * (end - start)
        return np.exp(scaled) if self.log else scaled

    def stretch(self, raw: Any) -> Any:
        """The slope of the value in its column, at `raw`."""
        start, end = self._edges()
        return (end - start) * (raw if self.log else np.ones_like(raw))

    def nearest(self, number: float) -> float:
        if self.step is None:
            return float(min(max(number, self.low), self.high))
        index = int(min(max(round((number - self.low) / self.step), 0), self.size - 1))
        # Decimal, so that three steps of 0.1 give 0.3.
        on_step = Decimal(str(self.low)) + index * Decimal(str(self.step))
        return min(float(on_step), float(self.high))


@dataclass(frozen=True)
class Float(_Range):
    """A real number from `low` to `high`, both included.

    `log=True` searches its logarithm. With `step`, the values are `low + k * step`.
    """


@dataclass(frozen=True)
class Int(_Range):
    """An integer `low + k * step`, up to and including `high`. `log=True` searches its log."""

    _: KW_ONLY
    step: float | None = 1

    def check(self, name: str) -> None:
        super().check(name)
        for field in ("low", "high", "step"):
            number = getattr(self, field)
            if number is None or not (isinstance(number, Integral) or number == int(number)):
                raise ValueError(f"{name}: Int needs a whole {field}, got {number!r}; use Float")
            if abs(number) > 2**53:  # floats, which the cube is made of, skip integers beyond
                raise ValueError(f"{name}: Int needs a {field} within 2**53 of 0, got {number}")

    def nearest(self, number: float) -> int:
        return round(super().nearest(number))


class Choice:
    """One of some unordered options. They can be any objects, and are handed back unchanged."""

    def __init__(self, options: Iterable[Any]) -> None:
        # A set has no lasting order, and a string is one option rather than several.
        listed = isinstance(options, Iterable) and not isinstance(
            options, str | bytes | set | frozenset | Mapping
        )
        self.options: Any = tuple(options) if listed else options
        self._listed = listed

    def __repr__(self) -> str:
        return f"Choice({list(self.options) if self._listed else self.options!r})"

    def check(self, name: str) -> None:
        if not self._listed or not self.options:
            raise ValueError(f"{name}: Choice needs a list of options, got {self.options!r}")
        if any(_holds_parameter(option) for option in self.options):
            raise ValueError(
                f"{name}: a Choice's options can't hold parameters; put them beside it"
            )

    @property
    def width(self) -> int:
        return len(self.options)

    @property
    def size(self) -> float:
        return len(self.options)

    def describe(self) -> dict[str, Any]:
        return {"kind": "Choice", "options": [label(option) for option in self.options]}

    def raw(self, value: Any, name: str) -> int:
        # The strictest match first, so that True, 1 and 1.0 stay apart.
        for matches in (
            lambda option: option is value,
            lambda option: type(option) is type(value) and _equal(option, value),
            lambda option: _equal(option, value),
        ):
            for index, option in enumerate(self.options):
                if matches(option):
                    return index
        raise ValueError(f"{name}: expected one of {list(self.options)!r}, got {value!r}")

    def value(self, raw: float) -> Any:
        return self.options[int(raw)]

    def encode(self, raws: Array) -> Array:
        """One-hot. [n] -> [n, width]"""
        return (raws[:, None] == np.arange(self.width)).astype(np.float64)

    def decode(self, columns: Array) -> int:
        return int(columns.argmax())

    def snap(self, columns: Array) -> Array:
        return self.encode(columns.argmax(1).astype(np.float64))

    def from_uniform(self, uniform: Array) -> Array:
        return self.encode(np.floor(uniform * self.width).clip(0, self.width - 1))

    def raws(self) -> list[float]:
        return list(range(self.width))


Parameter: TypeAlias = Float | Int | Choice


def _equal(left: Any, right: Any) -> bool:
    try:
        return bool(left == right)
    except (ValueError, RuntimeError):  # arrays and tensors compare by element
        return np.array_equal(left, right)


def _holds_parameter(thing: Any) -> bool:
    if isinstance(thing, Mapping):
        return any(map(_holds_parameter, thing.values()))
    if isinstance(thing, list | tuple):
        return any(map(_holds_parameter, thing))
    return isinstance(thing, Parameter)
