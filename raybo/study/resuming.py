"""Whether a stored study can go on as the problem that it is opened with."""

from pathlib import Path
from typing import Any

from raybo.space.descriptions import rebuild_entry
from raybo.space.widening import objection


def check_resumable(stored: dict[str, Any], given: dict[str, Any], folder: Path | None) -> None:
    """Compare two `Problem.describe`s: only the space may differ, and only by being wider."""
    for option in given | stored:
        old, new = stored.get(option), given.get(option)
        if not isinstance(old or new, dict):
            old, new = {option: old or None}, {option: new or None}
        old, new = old or {}, new or {}
        for name in old | new:
            if old.get(name) == new.get(name):
                continue
            if mend := objection(name, old, new) if option == "space" else "pass the same":
                raise ValueError(
                    f"{name}: the stored study has {_show(name, old)}, but got {_show(name, new)}; "
                    f"{mend}, or use another storage"
                )
    if folder is not None and stored["space"] != given["space"] and _is_running(folder):
        raise ValueError(f"space: can't be widened while {folder} is being run; stop that first")


def _is_running(folder: Path) -> bool:
    """Whether a driver's actor has the study, which it could not go on with in the old space."""
    from filelock import FileLock, Timeout  # slow to load, and seldom needed

    path = folder / "actor.lock"
    if not path.exists():
        return False
    try:
        with FileLock(path, timeout=0):
            return False
    except Timeout:
        return True


def _show(name: str, entries: dict[str, Any]) -> str:
    entry = entries.get(name)
    if not isinstance(entry, dict):
        return "none" if entry is None else repr(entry)
    details = {key: value for key, value in entry.items() if key not in ("kind", "path")}
    if "when" in entry:
        details["when"] = {
            parent: list(map(rebuild_entry(entries[parent]).value, raws))
            for parent, raws in entry["when"].items()
        }
    return f"{entry['kind']}({', '.join(f'{key}={value!r}' for key, value in details.items())})"
