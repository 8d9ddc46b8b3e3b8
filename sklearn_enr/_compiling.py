"""Kernels: loops that Numba compiles on first use, each with a plain version in NumPy.

Compiling takes seconds, which a small problem would never repay, so it runs the plain versions. The
choice depends on the problem's size alone, and so a result never depends on what has been cached.
"""

import logging
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any

import numba
from numba.core import event

from . import _tuning as tuning
from ._kernel_cache import KernelCache, cache_folder, is_writable

# Everything in fastmath except the promise of no NaN: NaN marks a gap.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz"}
is_small: ContextVar[bool | None] = ContextVar("is_small", default=None)
"""Whether the problem at hand is. Outside any, as on a Dask worker, each call is its own."""


def runs_plain(size: float) -> bool:
    """Whether a problem of so many cells does without compiled code."""
    return size <= tuning.SMALL_PROBLEM or bool(numba.config.DISABLE_JIT)


class _Notice(event.Listener):
    """Says, once in a process, why it has paused."""

    given = False

    def on_start(self, started: Any) -> None:
        module = getattr(started.data["dispatcher"], "__module__", None) or ""
        if not self.given and module.startswith(f"{__package__}."):
            self.given = True
            kept = "They are cached for later runs" if is_writable() else "No cache is writable"
            logging.getLogger(__package__).warning(
                "sklearn_enr is compiling the kernels that these data need, which takes some "
                "seconds. %s.",
                kept,
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache the result on disk where that is possible."""
    options = {"fastmath": _FASTMATH, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(nogil=True, **options)(function)
    if cache_folder() is not None and not numba.config.DISABLE_JIT:
        # This is what cache=True does, with Numba's own cache.
        dispatcher._cache = KernelCache(function)
    return dispatcher


def kernel(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """`compiled`, for a function that Python calls. Small problems run `plain` in its place."""

    def decorate(function: Callable[..., Any]) -> Any:
        fast = compiled(function)

        @wraps(function)
        def either(*arguments: Any) -> Any:
            is_plain = is_small.get()
            if is_plain is None:
                is_plain = runs_plain(max(getattr(each, "size", 0) for each in arguments))
            if is_plain:
                return plain(*arguments)
            return fast(*arguments)

        return either

    return decorate
