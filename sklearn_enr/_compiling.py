"""Kernels: loops that Numba compiles on first use, each with a plain version in NumPy.

Compiling takes seconds, which a small problem would never repay, so it runs the plain versions. The
choice depends on the work alone, and so a result never depends on what has been cached.
"""

import hashlib
import logging
import re
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from . import _tuning as tuning

# These are all of fastmath's flags except the promise of no NaN, since NaN marks a gap.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz"}
_njit = partial(
    numba.njit, nogil=True, fastmath=_FASTMATH, error_model="numpy", no_cfunc_wrapper=True
)

is_small: ContextVar[bool | None] = ContextVar("is_small", default=None)
"""Whether the problem at hand is small. With None, as on a Dask worker, each call decides."""


def runs_plain(size: float) -> bool:
    """Say whether a problem of so many cells does without compiled code."""
    return size <= tuning.SMALL_PROBLEM or bool(numba.config.DISABLE_JIT)


class _Notice(event.Listener):
    """A listener that says, once in a process, that it has paused to compile."""

    given = False

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        module = getattr(dispatcher, "__module__", None) or ""
        if self.given or not module.startswith(f"{__package__}."):
            return
        self.given = True
        if dispatcher.stats.cache_path is None:
            kept = "No cache is writable"
        else:
            kept = "They are cached for later runs"
        logging.getLogger(__package__).warning(
            "sklearn_enr is compiling the kernels that these data need, which takes some "
            "seconds. %s.",
            kept,
        )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


@cache
def _kernels_version() -> str:
    """Return a digest of every file in the package that holds compiled code."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if re.search(rb"numba|@compiled|@kernel", source):
            digest.update(source)
    return digest.hexdigest()[:12]


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache the result on disk where a folder is writable."""
    # Numba notices a change to a kernel's own file, but not to the files that it calls into. It
    # names a cached kernel after the function, so a version in that name keeps stale ones out.
    function.__qualname__ += f"_{_kernels_version()}"
    try:
        return _njit(function, cache=True)
    except RuntimeError:  # Numba has found no folder that it can write to.
        return _njit(function)


def kernel(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function that Python calls, and let small problems run `plain` in its place.

    Its first argument is an array. If Torch or CuPy holds that, `plain` runs too.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        @wraps(function)
        def either(*arguments: Any) -> Any:
            is_plain = is_small.get()
            if is_plain is None:
                sizes = [each.size for each in arguments if isinstance(each, np.ndarray)]
                is_plain = runs_plain(max(sizes, default=0))
            if is_plain or not isinstance(arguments[0], np.ndarray):
                return plain(*arguments)
            return fast(*arguments)

        # This renames the function, so it comes after `wraps` has copied the name.
        fast = compiled(function)
        return either

    return decorate
