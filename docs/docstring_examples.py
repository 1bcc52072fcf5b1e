"""A Griffe extension that makes the API reference show the docstrings' examples as code."""

import re
from typing import Any

import griffe


class ExampleSections(griffe.Extension):
    """Griffe reads doctests only under the title "Examples", and ours have the title "Example"."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
