"""For the API page: show the readers' docstrings as `help()` does, with their options added."""

from typing import Any

import griffe


class RuntimeDocstrings(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring and any(str(d.value) == "explains_options" for d in func.decorators):
            func.docstring.value = griffe.dynamic_import(func.path).__doc__
