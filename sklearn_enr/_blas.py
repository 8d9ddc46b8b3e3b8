"""Holds BLAS to one thread while any fit runs, and gives its threads back after the last.

Overlapping fits cannot each just save and restore the limit. The later one would save the
earlier one's limit, and restore it for good. Nor can one fit restore what another saved: from
version 3.8, threadpoolctl ignores other threads while the one that set OpenBLAS's limit is alive.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _in_a_new_thread(action: Callable[[], None]) -> None:
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()


class _SharedLimit:
    """The limit on a BLAS that has one setting for the whole process.

    Short-lived threads set it and lift it, so that it belongs to none of the callers' threads.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_holders = 0
        self._limiter: Any = None

    def _set(self) -> None:
        self._limiter = _libraries().limit(limits=1)

    def __enter__(self) -> None:
        with self._lock:
            if self._n_holders == 0:
                _in_a_new_thread(self._set)
            self._n_holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._n_holders -= 1
            if self._n_holders == 0:
                _in_a_new_thread(self._limiter.restore_original_limits)


_shared_limit = _SharedLimit()


def _forget_holders() -> None:
    """Start afresh in a forked child, which has none of its parent's other threads."""
    global _shared_limit
    _shared_limit = _SharedLimit()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_holders)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, whether its setting is the process's or, as in MKL, a thread's."""
    with _shared_limit, _libraries().limit(limits=1):
        yield
