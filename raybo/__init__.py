"""Asynchronous hyperparameter tuning on Ray, planned by the knowledge gradient.

The names here and in `raybo.tune` are the public API. Every other module is private.
"""

from raybo.space import Choice, Float, Int
from raybo.study.study import Study
from raybo.study.views import Best, Job, Recommendation, Trial

__all__ = ["Best", "Choice", "Float", "Int", "Job", "Recommendation", "Study", "Trial"]
