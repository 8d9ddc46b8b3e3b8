"""The threads that run the kernels.

Numba's own thread pools are unsafe under either threads or fork, so kernels release the GIL and
run on an ordinary pool, with BLAS held to one thread meanwhile.

A caller never waits for a job that the pool has not begun: it takes the job back, and does it
itself. So calls can nest and overlap without a deadlock, however busy the pool is.

Jobs are offered only while one of the fit's cores is idle. So long jobs run side by side first,
and the short ones within them are shared out once the other long ones have ended.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import joblib

from . import _tuning as tuning
from ._backend import NUMPY, Backend, without_autocast
from ._blas import one_blas_thread
from ._compiling import is_small, runs_plain

T = TypeVar("T")
U = TypeVar("U")

# A thread repays its waking only if it gets this much work, in the callers' rough nanoseconds.
# With a quarter as much, a search on some series took a fifth longer.
_LEAST_WORK = 200_000


class _IdleCores:
    """A count of the cores that a fit may use and is not using. It never makes a thread wait."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._lock = threading.Lock()

    def add(self, change: int) -> None:
        with self._lock:
            self._count += change

    def claim(self) -> bool:
        """Take a core, and return whether one was idle."""
        with self._lock:
            is_idle = self._count > 0
            self._count -= is_idle
        return is_idle


_idle: ContextVar[_IdleCores] = ContextVar("idle_cores")
_allowed: ContextVar[int] = ContextVar("allowed_threads", default=1)
_errors: ContextVar[tuple[list[BaseException], ...]] = ContextVar("errors", default=())
"""The errors so far in each call of `run_all` that the present code runs within."""
_cells: ContextVar[float] = ContextVar("cells", default=0)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(4 * (os.cpu_count() or 1), thread_name_prefix="sklearn_enr")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but not its threads, so it needs a new one.
    os.register_at_fork(after_in_child=_pool.cache_clear)


@contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def _collecting(errors: list[BaseException]) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        errors.append(error)


def available_threads() -> int:
    """Count the cores allowed, within the limit that joblib and Dask set for their workers."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    cores = joblib.cpu_count()
    if limit.isdigit() and int(limit) > 0:
        return min(cores, int(limit))
    return cores


@contextmanager
def use_threads(n_threads: int | None, size: float) -> Iterator[None]:
    """Let kernels called from this thread run on `n_threads` threads.

    A problem whose `size` is small compiles nothing, and its plain kernels run on this thread.
    """
    n_threads = n_threads or available_threads()
    with (
        _setting(is_small, runs_plain(size)),
        _setting(_cells, size),
        _setting(_allowed, n_threads),
        _setting(_idle, _IdleCores(n_threads - 1)),
        one_blas_thread(),
        without_autocast(),
    ):
        yield


def expect_rank(rank: int) -> None:
    """Stop treating the problem as small, if a model of this `rank` makes it too much work.

    That lasts until `use_threads` ends. A small problem is searched on one thread, so the switch
    comes at the same step in every run.
    """
    if is_small.get() and not runs_plain(_cells.get() * rank / tuning.PLAIN_RANK):
        is_small.set(False)


@contextmanager
def working_at_rank(rank: int) -> Iterator[None]:
    """Do what `expect_rank` does, but only for a while, so that fewer kernels are compiled."""
    with _setting(is_small, is_small.get()):
        expect_rank(rank)
        yield


def _usable_threads() -> int:
    return 1 if is_small.get() else _allowed.get()


def threads_for(nanoseconds: float, backend: Backend = NUMPY) -> int:
    """Count the threads that repay their waking on work of about this duration."""
    if not backend.compiled:
        # Torch and CuPy share out their own work, and a device belongs to the thread that chose it.
        return 1
    return max(1, int(min(_usable_threads(), nanoseconds / _LEAST_WORK)))


def threads_for_library_calls(nanoseconds: float) -> int:
    """Count the threads for long calls of LAPACK or of scikit-learn's trees.

    Those release the GIL with nothing compiled here, so a small problem can share them out too.
    """
    return max(1, int(min(_allowed.get(), nanoseconds / _LEAST_WORK)))


def _offer(job: Callable[[], None], idle: _IdleCores) -> Future[None]:
    """Offer a job to the pool, to run on a claimed core with the caller's context variables."""

    def run() -> None:
        try:
            with one_blas_thread():
                job()
        finally:
            idle.add(1)

    try:
        return _pool().submit(copy_context().run, run)
    except RuntimeError:
        # No pool takes work once the main thread has ended. The caller will take this job back.
        return Future()


def _wait_for(helpers: list[Future[None]], idle: _IdleCores) -> None:
    """Take back the jobs that have not begun, and wait for the others."""
    begun = [helper for helper in helpers if not helper.cancel()]
    # The caller's own core is idle while it waits.
    idle.add(len(helpers) - len(begun) + 1)
    try:
        for helper in begun:
            helper.result()
    finally:
        idle.add(-1)


def run_all(task: Callable[[Any], T], items: Sequence[Any], n_threads: int) -> list[T]:
    """Apply `task` to each item, and list the results in order. The caller takes the first.

    After an error or an interrupt no further item begins, even in the calls within the other items.
    """
    if any(_errors.get()):
        raise CancelledError
    if min(n_threads, len(items)) < 2:
        return [task(item) for item in items]
    idle = _idle.get(None) or _IdleCores(n_threads - 1)
    results: list[Any] = [None] * len(items)
    waiting = deque(range(len(items)))
    helpers: list[Future[None]] = []
    errors: list[BaseException] = []

    def positions() -> Iterator[int]:
        while not errors:
            try:
                yield waiting.popleft()
            except IndexError:
                return

    def work() -> None:
        with _collecting(errors):
            for position in positions():
                results[position] = task(items[position])

    with _setting(_errors, (*_errors.get(), errors)):
        with _collecting(errors):
            for position in positions():
                n_wanted = min(n_threads - 1, len(waiting))
                while len(helpers) < n_wanted and idle.claim():
                    helpers.append(_offer(work, idle))
                results[position] = task(items[position])
        with _collecting(errors):
            _wait_for(helpers, idle)
    if errors:
        raise errors[0]
    return results


def side_by_side(task: Callable[[Any], T], items: Sequence[Any], backend: Backend) -> list[T]:
    """Apply a long `task` to each item, on as many threads as the fit may use."""
    return run_all(task, items, threads_for(math.inf, backend))


def run_both(own: Callable[[], T], other: Callable[[], U], backend: Backend = NUMPY) -> tuple[T, U]:
    """Run two long jobs side by side, the first in the caller's thread."""
    first, second = side_by_side(lambda job: job(), [own, other], backend)
    return first, second


def chunks(length: int, size: int) -> list[slice]:
    """Cover `length` with consecutive slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
