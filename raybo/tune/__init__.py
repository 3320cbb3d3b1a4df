"""raybo as a Ray Tune searcher and scheduler. See docs/tune.md."""

try:
    import ray.tune  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"raybo.tune needs Ray Tune; install it with: pip install 'ray[tune]' ({error})"
    ) from error

from raybo.tune.scheduler import KGScheduler
from raybo.tune.search import KGSearch

__all__ = ["KGScheduler", "KGSearch"]
