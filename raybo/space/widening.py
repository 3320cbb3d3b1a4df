"""Whether a space holds all of a stored one, so that the stored trials keep their meaning."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

from raybo.space.descriptions import rebuild_entry

Entry: TypeAlias = Mapping[str, Any]
"""One name's part of `Space.describe`."""

_MAY_GROW = ("low", "high", "options", "when")
_ALLOWED = "a Float's or Int's bounds may widen, and a Choice may gain options at its end"


def objection(name: str, stored: Mapping[str, Entry], given: Mapping[str, Entry]) -> str | None:
    """What to do instead, unless the entry `name` of `given` only widens that of `stored`."""
    old, new = stored.get(name, {}), given.get(name, {})
    if any(old.get(key) != new.get(key) for key in {*old, *new} if key not in _MAY_GROW):
        return f"pass the same (only {_ALLOWED})"
    if not _keeps_conditions(old.get("when", {}), new.get("when", {}), stored):
        return "keep its when=, which may gain only values that are new to the parent"
    if "options" in old:
        if new["options"][: len(old["options"])] != old["options"]:
            return "keep its options in their order, and put new ones at the end"
    elif new["low"] > old["low"] or new["high"] < old["high"]:
        return "bounds may only widen: keep these and narrow the search with constraints="
    elif step := old["step"]:
        steps = (old["low"] - new["low"]) / step
        if abs(steps - round(steps)) > 1e-6:
            low = old["low"] - math.ceil(steps) * step
            return f"lower low by whole steps, so that the old values remain, as to {low:.12g}"
    return None


def _keeps_conditions(old: Entry, new: Entry, stored: Mapping[str, Entry]) -> bool:
    """Whether no stored trial would gain or lose the parameter."""
    return old.keys() == new.keys() and all(
        set(raws) == set(filter(rebuild_entry(stored[parent]).holds, new[parent]))
        for parent, raws in old.items()
    )
