"""A ledger kept level with its database, safely across threads and processes."""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from raybo.planner.problem import Problem
from raybo.study.ledger import Ledger
from raybo.study.settings import StoredProblem, describe_options
from raybo.study.storage import Storage


class Journal:
    """Events reach the ledger only once committed, so a failed write changes nothing."""

    def __init__(self, problem: Problem, folder: Path | None, image: bytes | None = None) -> None:
        self._storage = Storage(folder, image=image)
        self._ledger = Ledger()
        self._lock = threading.RLock()
        self._frozen = False
        try:
            with self._storage.transaction():
                self.id, self.seed = self._adopt(problem)
        except BaseException:
            self._storage.close()
            raise

    def _adopt(self, problem: Problem) -> tuple[str, int]:
        stored = self._storage.settings()
        if stored:
            _check_same(stored["problem"], problem.describe())
        else:
            stored["seed"] = secrets.randbits(32) if problem.seed is None else int(problem.seed)
            self._storage.set("seed", stored["seed"])
            self._storage.set("problem", problem.describe())
        if "id" not in stored:
            stored["id"] = secrets.token_hex(8)
            self._storage.set("id", stored["id"])
        self._storage.upgrade()
        if not isinstance(problem, StoredProblem):
            limits = {"max_trials": problem.max_trials, "budget": problem.budget}
            self._storage.set("limits", {k: v and float(v) for k, v in limits.items()})
            self._storage.set("options", describe_options(problem))
        return stored["id"], int(stored["seed"])

    def _catch_up(self) -> Ledger:
        for event in self._storage.events(after=self._ledger.seq):
            self._ledger.apply(event)
        return self._ledger

    @contextmanager
    def reading(self) -> Iterator[Ledger]:
        with self._lock:
            yield self._catch_up()

    @contextmanager
    def writing(self, *, sync: bool = True) -> Iterator[Ledger]:
        """Call `append` inside. The ledger shows the new events after the block."""
        if self._frozen:
            raise ValueError("storage: this study was opened only to be read")
        with self._lock:
            with self._storage.transaction(sync=sync):
                yield self._catch_up()
            self._catch_up()

    def append(self, kind: str, **body: Any) -> None:
        self._storage.append(kind, body)

    def freeze(self) -> None:
        """Refuse all writes from now on: those to a copy would be lost unnoticed."""
        self._frozen = True

    def flush(self) -> None:
        self._storage.flush()

    def image(self) -> bytes:
        with self._lock:
            return self._storage.image()

    def close(self) -> None:
        with self._lock:
            self._storage.close()


def _check_same(stored: dict[str, Any], given: dict[str, Any]) -> None:
    for option in given | stored:
        old, new = stored.get(option), given.get(option)
        if isinstance(old or new, dict):
            old, new = old or {}, new or {}
            pairs = [(name, old.get(name), new.get(name)) for name in old | new]
        else:
            pairs = [(option, old or None, new or None)]
        for name, before, now in pairs:
            if before != now:
                raise ValueError(
                    f"{name}: the stored study has {_show(before)}, but got {_show(now)}; "
                    "pass the same, or use another storage"
                )


def _show(entry: Any) -> str:
    if not isinstance(entry, dict):
        return "none" if entry is None else repr(entry)
    details = (f"{k}={v!r}" for k, v in entry.items() if k not in ("kind", "path"))
    return f"{entry['kind']}({', '.join(details)})"
