"""A rule's params on their way to its script: built-in types in between, and the script's own types at the end.

Snakemake tracks no other types, and a script would have to import them before it can hand over to the warm server.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import to_jsonable_python

from crownflow.settings import Section


def as_param(value: Any) -> Callable[[Any], Any]:
    """For a value, or a function of the wildcards. Always a function: in text, Snakemake would expand braces."""
    return lambda wildcards: to_jsonable_python(value(wildcards) if callable(value) else value)


def typed_arguments(main: Callable[..., None], params: Mapping[str, Any]) -> dict[str, Any]:
    """The params as the types of the keyword-only arguments of `main`."""
    arguments = inspect.signature(main).parameters.values()
    types = {argument.name: argument.annotation for argument in arguments if argument.kind is argument.KEYWORD_ONLY}
    if types.keys() != params.keys():
        raise TypeError(f"the rule gives {sorted(params)}, but its script takes {sorted(types)}")
    return {name: _as_type(types[name], value) for name, value in params.items()}


def _as_type(kind: Any, value: Any) -> Any:
    if isinstance(kind, type) and issubclass(kind, Section):
        return kind.model_construct(**value)  # the plan has checked them, and a step may get only some
    return TypeAdapter(kind).validate_python(value)
