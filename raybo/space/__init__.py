"""Parameters, and their encoding to the unit cube."""

from raybo.space.parameters import Choice, Float, Int, Parameter
from raybo.space.space import Config, Space, Values

__all__ = ["Choice", "Config", "Float", "Int", "Parameter", "Space", "Values"]
