"""Compiled loops, cached on disk."""

from collections.abc import Callable
from typing import Any

from numba import njit

from crownflow.code_version import code_version


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Use this in place of numba's `njit(cache=True)`, whose `options` it takes.

    Numba notices a change only in a kernel's own file, though it compiles in the functions and constants of others.
    It names its cache after the function, so here that name carries the version of all that the file imports.
    """

    def compiled(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{code_version(function.__module__)}"
        return njit(cache=True, nogil=True, **options)(function)

    return compiled
