"""Compiled kernels and the threads that run them.

Numba's own thread pools are unsafe under either threads or fork, so kernels release the GIL and
run on an ordinary pool, with BLAS held to one thread meanwhile.
"""

import hashlib
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numba
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Everything in fastmath except the promise of no NaN: NaN marks a gap.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz"}
_allowed: ContextVar[int] = ContextVar("allowed_threads", default=1)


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
        if re.search(rb"numba|@compiled|= compiled\(", source := path.read_bytes()):
            digest.update(source)
    try:
        root = numba.config.CACHE_DIR or _user_folder()
        os.makedirs(folder := Path(root, "sklearn_enr", digest.hexdigest()[:16]), exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # The second is for a user with no home.
        return ""
    return str(folder)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, caching on disk if the cache's folder is writable."""
    # Without its source, a package cannot tell whether a cached kernel is its own.
    folder = _cache_folder() if __file__.endswith(".py") and os.path.isfile(__file__) else ""
    # Numba reads this setting as it decorates. With no folder it would cache beside the source.
    own, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        jit = numba.njit(nogil=True, fastmath=_FASTMATH, error_model="numpy", cache=bool(folder))
        return jit(function)
    finally:
        numba.config.CACHE_DIR = own


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Shared:
    """The pool and the BLAS limit, which concurrent fits in one process share."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.pool = ThreadPoolExecutor(4 * (os.cpu_count() or 1), "sklearn_enr")
        self.users = 0
        self.limiter: Any = None


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.reset)


def available_threads() -> int:
    """Every core allowed, within the limit that joblib and Dask set for their workers."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    cores = joblib.cpu_count()
    return min(cores, int(limit)) if limit.isdigit() and int(limit) > 0 else cores


@contextmanager
def use_threads(n_threads: int | None) -> Iterator[None]:
    """Let kernels called from this thread run on `n_threads` threads."""
    token = _allowed.set(n_threads or available_threads())
    with _shared.lock:
        if not _shared.users:
            _shared.limiter = _blas().limit(limits=1)
        _shared.users += 1
    try:
        yield
    finally:
        _allowed.reset(token)
        with _shared.lock:
            _shared.users -= 1
            if not _shared.users:
                _shared.limiter.restore_original_limits()


def threads_for(nanoseconds: float) -> int:
    """How many threads repay their wake-up on work of about this duration."""
    return max(1, min(_allowed.get(), int(nanoseconds / 100_000)))


def run_all(task: Callable[[Any], T], items: Sequence[Any], n_threads: int) -> list[T]:
    """Apply `task` to each item, in results of the same order. The caller's thread works too."""
    if n_threads == 1 or len(items) == 1:
        return [task(item) for item in items]
    results: list[Any] = [None] * len(items)
    queue = iter(range(len(items)))

    def work() -> None:
        for position in queue:
            results[position] = task(items[position])

    helpers = [_shared.pool.submit(work) for _ in range(min(n_threads, len(items)) - 1)]
    try:
        work()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results


def chunks(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `length`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
