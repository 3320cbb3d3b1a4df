"""What `minimize` and `maximize` return."""

from contextlib import closing
from pathlib import Path

from raybo.study.engine import Engine
from raybo.study.views import Best, Recommendation, Trial


class Result:
    """A study as one call left it. It needs neither Ray nor an open database.

    Attributes:
        best: The best measured result, or None if there is none.
        trials: Every trial, from earlier calls too.
        spent: The cost so far, in the budget's unit.
        stop_reason: "max_trials", "budget", "exhausted", "timeout" or "interrupted".
        steps_redone: Steps that were run again after a fault. The budget doesn't count them.
        storage: The folder or URI that resumes the study.
    """

    def __init__(self, engine: Engine, stop_reason: str, storage: Path | str) -> None:
        self.best: Best | None = engine.best()
        self.trials: list[Trial] = engine.trials()
        self.spent: float = engine.spent()
        self.stop_reason: str = stop_reason
        self.storage: Path | str = storage
        with engine.journal.reading() as ledger:
            self.steps_redone: int = ledger.steps_redone
        self._problem, self._image = engine.problem, engine.journal.image()

    def recommend(self) -> Recommendation | None:
        """The configuration that the model expects to be best; None if there is no result."""
        engine = Engine(self._problem, image=self._image)
        with closing(engine.journal):
            return engine.recommend()

    def __repr__(self) -> str:
        return (
            f"Result(best={self.best}, trials={len(self.trials)}, spent={self.spent:g}, "
            f"stop_reason={self.stop_reason!r}, storage={str(self.storage)!r})"
        )
