"""Checks of what users tell."""

import math
from collections.abc import Mapping
from typing import Any

from raybo.space.parameters import is_number, label


def as_value(value: Any) -> float:
    """A told value as a float. None becomes NaN; one-element arrays and tensors are unwrapped."""
    if value is None:
        return math.nan
    size = math.prod(getattr(value, "shape", ()))
    if isinstance(value, Mapping | list | tuple) or size != 1:
        raise TypeError(
            f"value: raybo tunes one objective, got {value!r}; "
            "combine them into one number, and pass the others as metrics="
        )
    number = value.item() if hasattr(value, "item") else value
    if isinstance(number, str | bytes) or not hasattr(number, "__float__"):
        raise TypeError(f"value: expected a number, got {value!r}")
    return float(number)


def as_details(noise: Any = None, metrics: Any = None) -> dict[str, Any]:
    """What comes with a value, as JSON."""
    details: dict[str, Any] = {}
    if noise is not None:
        if not (is_number(noise) and noise >= 0):
            raise ValueError(f"noise: expected a standard deviation of 0 or more, got {noise!r}")
        details["noise"] = float(noise)
    if metrics is not None:
        if not isinstance(metrics, Mapping):
            raise TypeError(f"metrics: expected a dict, got {metrics!r}")
        details["metrics"] = {str(name): _plain(metric) for name, metric in metrics.items()}
    return details


def _plain(metric: Any) -> Any:
    return label(metric.tolist() if hasattr(metric, "tolist") else metric)
