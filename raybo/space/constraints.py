"""What users can require of a configuration, and of what it measures."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

from raybo.space.parameters import is_number
from raybo.space.space import Config


@dataclass(frozen=True)
class Linear:
    """Bounds a sum of parameters in their own units, weighted by `coefficients`.

    Those are by name, such as `{"a": 1, "net.b": 2}`. Give `at_least`, `at_most` or both; or else
    `equals`.
    """

    coefficients: Mapping[str, float]
    _: KW_ONLY
    at_least: float | None = None
    at_most: float | None = None
    equals: float | None = None


class Simplex(Linear):
    """The parameters in `names` sum to `total`."""

    def __init__(self, names: Iterable[str], *, total: float = 1.0) -> None:
        if isinstance(names, str):
            raise TypeError(f"constraints: Simplex needs a list of names, got {names!r}")
        super().__init__(dict.fromkeys(names, 1.0), equals=total)


@dataclass(frozen=True)
class Metric:
    """Bounds what trials report under `name` in `metrics`, by `at_least`, `at_most` or both."""

    name: str
    _: KW_ONLY
    at_least: float | None = None
    at_most: float | None = None


Constraint: TypeAlias = Linear | Metric | Callable[[Config], Any]


def bounds(constraint: Linear | Metric) -> tuple[float, float]:
    """The least and the most, checked."""
    equals = getattr(constraint, "equals", None)
    given = [b for b in (constraint.at_least, constraint.at_most, equals) if b is not None]
    if not given or not all(map(is_number, given)) or (equals is not None and len(given) > 1):
        raise ValueError(f"constraints: needs a finite bound, or two, got {constraint}")
    if equals is not None:
        return equals, equals
    least = -math.inf if constraint.at_least is None else constraint.at_least
    most = math.inf if constraint.at_most is None else constraint.at_most
    if least > most or (least == most and isinstance(constraint, Metric)):
        raise ValueError(f"constraints: needs at_least < at_most, got {constraint}")
    return least, most
