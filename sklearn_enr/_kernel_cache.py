"""Compiled kernels on disk. A cache that is damaged, full or read-only costs time and no more."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache


def _user_folder() -> Path:
    """Where Numba keeps its caches for the user."""
    if sys.platform == "win32":
        return Path(os.getenv("LOCALAPPDATA") or Path.home() / "AppData/Local", "numba/Cache")
    if sys.platform == "darwin":
        return Path.home() / "Library/Caches/numba"
    return Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "numba")


@cache
def cache_folder() -> Path | None:
    """A folder outside the package, named after the source of all the kernels.

    pip leaves files that it did not install, and Python imports a folder of such leftovers as an
    empty package. Numba watches only a kernel's own file, and not those that it calls into.
    """
    if not (__file__.endswith(".py") and os.path.isfile(__file__)):
        # Without its source, a package cannot tell whether a cached kernel is its own.
        return None
    digest = hashlib.sha256(f"{__name__} {numba.__version__}".encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if re.search(rb"numba|@compiled|@kernel", source):
            digest.update(source)
    try:
        root = numba.config.CACHE_DIR or _user_folder()
    except RuntimeError:  # The user has no home.
        return None
    return Path(root, "sklearn_enr", digest.hexdigest()[:16])


def is_writable() -> bool:
    folder = cache_folder()
    if folder is None:
        return False
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


class _Locator:
    """Tells Numba where a kernel is cached. Its own locators pass over a read-only folder."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    @classmethod
    def from_function(cls, function: Callable[..., Any], source_file: str) -> "_Locator":
        return cls(function)

    def get_cache_path(self) -> str:
        return os.path.join(str(cache_folder()), self.function.__module__)

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> int:
        """The folder's name already stands for the source, and outlasts a change of file times."""
        return 0

    def get_disambiguator(self) -> str:
        return str(self.function.__code__.co_firstlineno)


class _Files(CompileResultCacheImpl):
    _locator_classes: ClassVar[list[type]] = [_Locator]


class KernelCache(FunctionCache):
    """Numba's cache of one function, whose failures only mean that it is compiled again."""

    _impl_class = _Files

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise any error.
            # An empty index takes the place of the old one, so that the kernel can be saved again.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)
