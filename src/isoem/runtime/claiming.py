"""A cache of kernels that loads faster than numba's own, and that processes can fill together.

It builds on names that numba does not document. Where one is missing, `jit` uses numba's own cache.
"""

import fcntl
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

_FunctionCache: Any
try:
    from numba.core.caching import FunctionCache as _FunctionCache  # type: ignore[no-redef]
    from numba.core.runtime import rtsys
except ImportError:
    _FunctionCache = object

_NEEDED = ("_load_overload", "_impl", "load_overload", "save_overload", "flush", "cache_path")  # of numba's cache
_LONGEST_WAIT = 60  # seconds for another process's claim; past them it is taken to have been stopped
_POLL_SECONDS = 0.05


def add_cache(dispatcher: Any) -> bool:
    """Give a kernel such a cache. Returns False if this numba does not allow it."""
    if _FunctionCache is object or not hasattr(dispatcher, "_cache") or not hasattr(rtsys, "initialize"):
        return False
    with suppress(TypeError, AttributeError):
        plain = _FunctionCache(dispatcher.py_func)
        if all(hasattr(plain, name) for name in _NEEDED) and plain._impl.filename_base:
            plain.__class__ = _Cache
            dispatcher._cache = plain
            return True
    return False


def is_being_compiled(cached_kernel: Any) -> bool:
    """Whether another process has claimed the kernel."""
    with suppress(OSError, AttributeError), open(cached_kernel._cache.claim_path) as claim:
        return not _try_to_lock(claim)
    return False


def _try_to_lock(file: IO[str]) -> bool:
    """False if another process holds the lock. Some network file systems have no locks, and then it is True."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


class _Cache(_FunctionCache):
    """A cache whose faults (a full disk, a damaged file, a race between first runs) only cost a compilation.

    A process claims a kernel while it compiles it, and others wait for that rather than do the same work.
    """

    _claim_file: IO[str] | None = None

    @property
    def claim_path(self) -> Path:
        return Path(self.cache_path) / f"{self._impl.filename_base}.claim"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The stored code for these argument types. If there is none, this process has the claim to compile it."""
        rtsys.initialize(context)  # all that compiled code needs; numba would first load the whole compiler
        code = self._stored(signature, context)
        if code is None:
            self._claim()
            code = self._stored(signature, context)
        if code is not None:
            self._release()
        return code

    def save_overload(self, *args: Any) -> None:
        with suppress(OSError):
            super().save_overload(*args)
        self._release()

    def _stored(self, signature: Any, context: Any) -> Any:
        """A cache that cannot be read is emptied."""
        try:
            return self._load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def _claim(self) -> None:
        self._release()
        with suppress(OSError):
            self._claim_file = open(self.claim_path, "w")  # noqa: SIM115 (closed by _release)
            deadline = time.monotonic() + _LONGEST_WAIT
            while not _try_to_lock(self._claim_file) and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)

    def _release(self) -> None:
        if self._claim_file:
            self._claim_file.close()
            self._claim_file = None
