"""raybo as a Ray Tune searcher and scheduler. See docs/tune.md."""

try:
    import ray.tune  # noqa: F401
except ImportError as error:
    raise ImportError(
        "raybo.tune needs Ray Tune, which comes with raybo's `tune` extra: "
        'run pip install ".[tune]" in raybo\'s folder'
    ) from error

from raybo.tune.scheduler import KGScheduler
from raybo.tune.search import KGSearch

__all__ = ["KGScheduler", "KGSearch"]
