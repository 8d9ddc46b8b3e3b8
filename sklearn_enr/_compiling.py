"""Kernels: loops that Numba compiles on first use, each with a plain twin in NumPy.

Compiling takes seconds, which a small problem would never repay, so it runs on the twins. The
choice depends on the problem's size alone, and so a result never depends on what has been cached.
"""

import hashlib
import logging
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from . import _tuning as tuning

# Everything in fastmath except the promise of no NaN: NaN marks a gap.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz"}
is_small: ContextVar[bool | None] = ContextVar("is_small", default=None)
"""Whether the problem at hand is. Outside any, as on a Dask worker, each call is its own."""


def _user_folder() -> Path:
    """Where Numba keeps its caches for the user."""
    if sys.platform == "win32":
        return Path(os.getenv("LOCALAPPDATA") or Path.home() / "AppData/Local", "numba/Cache")
    if sys.platform == "darwin":
        return Path.home() / "Library/Caches/numba"
    return Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "numba")


@cache
def _cache_folder() -> str:
    """A writable folder outside the package, named after the kernels' source, or "" for none.

    pip leaves files that it did not install, and Python imports a folder of such leftovers as an
    empty package. Numba watches only a kernel's own file, and not those that it calls into.
    """
    digest = hashlib.sha256(f"{__name__} {numba.__version__}".encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        if re.search(rb"numba|@compiled|@kernel", source := path.read_bytes()):
            digest.update(source)
    try:
        root = numba.config.CACHE_DIR or _user_folder()
        os.makedirs(folder := Path(root, "sklearn_enr", digest.hexdigest()[:16]), exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # The second is for a user with no home.
        return ""
    return str(folder)


class _Notice(event.Listener):
    """Says, once in a process, why it has paused."""

    given = False

    def on_start(self, started: Any) -> None:
        module = getattr(started.data["dispatcher"], "__module__", None) or ""
        if not self.given and module.startswith(f"{__package__}."):
            self.given = True
            kept = "They are cached for later runs" if _cache_folder() else "No cache is writable"
            logging.getLogger(__package__).warning(
                "sklearn_enr is compiling the kernels that these data need, which takes some "
                "seconds. %s.",
                kept,
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, caching on disk if the cache's folder is writable."""
    # Without its source, a package cannot tell whether a cached kernel is its own.
    folder = _cache_folder() if __file__.endswith(".py") and os.path.isfile(__file__) else ""
    # Numba reads this setting as it decorates. With no folder it would cache beside the source.
    own, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        options = {"fastmath": _FASTMATH, "error_model": "numpy", "no_cfunc_wrapper": True}
        return numba.njit(nogil=True, cache=bool(folder), **options)(function)
    finally:
        numba.config.CACHE_DIR = own


def kernel(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """`compiled`, for a function that Python calls. Small problems run `plain` in its place."""

    def decorate(function: Callable[..., Any]) -> Any:
        fast, small = compiled(function), is_small.get

        @wraps(function)
        def either(*arguments: Any) -> Any:
            if (is_plain := small()) is None:
                is_plain = (
                    max(getattr(each, "size", 0) for each in arguments) <= tuning.SMALL_PROBLEM
                )
            return plain(*arguments) if is_plain else fast(*arguments)

        return either

    return decorate
