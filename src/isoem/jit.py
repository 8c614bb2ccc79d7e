"""The decorators that all numba kernels share, and the cache of compiled code.

Kernels release the GIL and run without numba's reference counting, which costs an atomic operation per array and
call. So they cannot allocate, unless they say so: the Python caller makes every array, and the kernel fills it.
"""

import fcntl
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_IMPORT = re.compile(rb"^from isoem([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk if any folder is writable."""
    return _cached(function, _OPTIONS)


def allocating(function: Function) -> Function:
    """A kernel that may make arrays, for work in many small steps."""
    return _cached(function, _OPTIONS | {"_nrt": True})


def subroutine(function: Function, allocates: bool = False) -> Function:
    """A helper too large to inline. Its sums may be reordered, the same way in each run."""
    options = _OPTIONS | {"_nrt": allocates, "fastmath": {"reassoc"}}
    dispatcher = numba.njit(no_cpython_wrapper=True, **options)(function)
    _widen_arguments(dispatcher)
    return cast(Function, dispatcher)


def allocating_subroutine(function: Function) -> Function:
    return subroutine(function, allocates=True)


def _cached(function: Function, options: dict[str, Any]) -> Function:
    dispatcher = numba.njit(**options)(function)
    if root := _cache_root():
        before = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(root / _fingerprint(Path(function.__code__.co_filename)))
        with suppress(RuntimeError):  # numba's word for a folder that it cannot use
            dispatcher._cache = _Cache(function)
        numba.config.CACHE_DIR = before
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """Compile a helper into the kernels that call it. Python cannot call it."""
    dispatcher = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    _widen_arguments(dispatcher)
    return cast(Function, dispatcher)


def _widen_arguments(dispatcher: Any) -> None:
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, named: template_for(tuple(map(_widened, args)), named)


def _widened(argument: Any) -> Any:
    """Helpers take every integer as int64, or numba would compile them again for each width and each constant."""
    argument = numba.types.unliteral(argument)
    return numba.int64 if isinstance(argument, numba.types.Integer) else argument


@contextmanager
def announcing(say: Callable[[str], None]) -> Iterator[None]:
    """Say once that kernels are being compiled, if any are."""

    class Listener(event.Listener):
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                self.said = True
                later = "later runs skip this" if _cache_root() else "set NUMBA_CACHE_DIR to keep them"
                say(f"Compiling kernels, which takes up to a minute; {later}.")

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


class _Cache(caching.FunctionCache):
    """A cache whose faults (a full disk, a damaged file, a race between first runs) only cost a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # all that compiled code needs; numba would first load the whole compiler
        try:
            return self._load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *args: Any) -> None:
        with suppress(OSError), open(Path(self.cache_path) / "lock", "w") as lock:
            with suppress(OSError):  # some network file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            super().save_overload(*args)


@cache
def _cache_root() -> Path | None:
    """The first writable folder of NUMBA_CACHE_DIR, the user's cache and a private one under TMPDIR."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in (os.environ.get("NUMBA_CACHE_DIR"), home if os.path.isabs(home) else None):
        if parent:
            with suppress(OSError):
                return _writable(Path(parent) / "isoem")
    with suppress(OSError):
        folder = _writable(Path(tempfile.gettempdir()) / f"isoem-kernels-{os.getuid()}")
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:  # cached code is run, so it must be ours
            return folder
    return None


def _writable(folder: Path) -> Path:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder


@cache
def _fingerprint(source: Path) -> str:
    """A digest of a module and all that it imports from here: numba itself misses edits to a callee's file."""
    found, waiting = {source}, [source]
    while waiting:
        new = _imports(waiting.pop()) - found
        found |= new
        waiting += new
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    for path in sorted(found):
        digest.update(_source(path))
    return digest.hexdigest()[:16]


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()


@cache
def _imports(source: Path) -> frozenset[Path]:
    candidates = []
    for module, names in _IMPORT.findall(_source(source)):
        base = _PACKAGE.joinpath(*module.decode().split("."))
        candidates += [base.with_suffix(".py"), *(base / f"{name}.py" for name in re.findall(r"\w+", names.decode()))]
    return frozenset(path for path in candidates if path.is_file())
