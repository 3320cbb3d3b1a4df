"""The Griffe extension by which mkdocstrings prepares docstrings for the API reference."""

import re
from typing import Any

import griffe

PAGE = re.compile(r"docs/((\w+)\.md(?:#[\w-]+)?)")


class ForTheManual(griffe.Extension):
    """Links the pages that a docstring names, and hides annotations, which name private types."""

    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = PAGE.sub(r"[\2.md](\1)", obj.docstring.value)
        if isinstance(obj, griffe.Function):
            obj.returns, obj.overloads = None, None
            for parameter in obj.parameters:
                parameter.annotation = None
        elif isinstance(obj, griffe.Attribute):
            obj.annotation, obj.value = None, None
