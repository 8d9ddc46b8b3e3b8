"""The threads that run the kernels.

Numba's own thread pools are unsafe under either threads or fork, so kernels release the GIL and
run on an ordinary pool, with BLAS held to one thread meanwhile.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeVar

import joblib
import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from ._backend import without_autocast
from ._compiling import compiled, is_small, runs_plain
from ._typing import Array

T = TypeVar("T")
U = TypeVar("U")

_allowed: ContextVar[int] = ContextVar("allowed_threads", default=1)
# A thread that sleeps between two passes can take a whole pass to get its core back, above all in a
# virtual machine. So it first polls for about two milliseconds, giving way to any other thread.
_POLLS = 3000 if os.name == "posix" else 0
# After that it lets the thread that it waited for reach its kernel, and so release the GIL.
_GRACE = 12
_give_way = numba.types.ExternalFunction("sched_yield", numba.int32())


@compiled
def _poll(counter: Array, target: int) -> None:
    """Wait, without the GIL and not for long, until `counter[0]` reaches `target`."""
    for _ in range(_POLLS):
        if counter[0] >= target:
            break
        _give_way()
    for _ in range(_GRACE):
        _give_way()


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
        self.jobs: deque[Callable[[], None]] = deque()
        self.posted = np.zeros(1, np.int64)
        self.polling: list[None] = []
        """An item for each thread that is waiting for a job, awake."""

    def post(self, job: Callable[[], None], copies: int) -> None:
        if _POLLS and not self.posted[0]:
            _poll(self.posted, 0)  # Compiled here, since a helper might be at it during a fork.
        self.jobs.extend([job] * copies)
        # Once the main thread has ended no pool takes work, and the caller does it all alone.
        with suppress(RuntimeError):
            for _ in range(copies - len(self.polling)):
                self.pool.submit(self._serve)
        self.posted[0] += 1

    def withdraw(self, job: Callable[[], None], copies: int) -> int:
        """Take back the copies that no thread has begun, and count the others."""
        with suppress(ValueError):
            while copies:
                self.jobs.remove(job)
                copies -= 1
        return copies

    def _serve(self) -> None:
        is_small.set(False)
        with suppress(IndexError):
            while True:
                self.jobs.popleft()()
                target = self.posted[0] + 1
                self.polling.append(None)
                if _POLLS and not self.jobs:
                    _poll(self.posted, target)
                self.polling.pop()


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.reset)


def available_threads() -> int:
    """Every core allowed, within the limit that joblib and Dask set for their workers."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    cores = joblib.cpu_count()
    return min(cores, int(limit)) if limit.isdigit() and int(limit) > 0 else cores


@contextmanager
def use_threads(n_threads: int | None, size: float) -> Iterator[None]:
    """Let kernels called from this thread run on `n_threads` threads.

    A problem whose `size` is small runs on this thread alone, and compiles nothing.
    """
    small = is_small.set(runs_plain(size))
    token = _allowed.set(1 if is_small.get() else n_threads or available_threads())
    with _shared.lock:
        if not _shared.users:
            _shared.limiter = _blas().limit(limits=1)
        _shared.users += 1
    try:
        with without_autocast():
            yield
    finally:
        _allowed.reset(token)
        is_small.reset(small)
        with _shared.lock:
            _shared.users -= 1
            if not _shared.users:
                _shared.limiter.restore_original_limits()


def threads_for(nanoseconds: float) -> int:
    """How many threads repay their wake-up on work of about this duration."""
    return max(1, int(min(_allowed.get(), nanoseconds / 50_000)))


def run_all(task: Callable[[Any], T], items: Sequence[Any], n_threads: int) -> list[T]:
    """Apply `task` to each item, in results of the same order. The caller's thread works too."""
    if n_threads == 1 or len(items) == 1:
        return [task(item) for item in items]
    results: list[Any] = [None] * len(items)
    queue = iter(range(len(items)))

    def work() -> None:
        for position in queue:
            results[position] = task(items[position])

    outcomes: SimpleQueue[BaseException | None] = SimpleQueue()
    finished = np.zeros(1, np.int64)

    def assist() -> None:
        try:
            work()
            outcomes.put(None)
        except BaseException as error:
            outcomes.put(error)
        finished[0] += 1

    _shared.post(assist, helpers := min(n_threads, len(items)) - 1)
    try:
        work()
    finally:
        helpers = _shared.withdraw(assist, helpers)
        if _POLLS and finished[0] < helpers:
            _poll(finished, helpers)
        errors = [outcomes.get() for _ in range(helpers)]
    for error in filter(None, errors):
        raise error
    return results


def run_both(own: Callable[[], T], other: Callable[[], U]) -> tuple[T, U]:
    """Two long jobs side by side. The first runs in the caller's thread, with one thread fewer."""
    n_threads = _allowed.get()
    if n_threads == 1:
        return own(), other()
    context = copy_context()
    context.run(_allowed.set, 1)
    try:
        future = _shared.pool.submit(context.run, other)
    except RuntimeError:  # The main thread has ended.
        return own(), other()
    token = _allowed.set(n_threads - 1)
    try:
        result = own()
    except BaseException:
        future.cancel()
        raise
    finally:
        _allowed.reset(token)
    # If the pool was too busy to begin the other job, the caller does it.
    return result, other() if future.cancel() else future.result()


def chunks(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `length`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
