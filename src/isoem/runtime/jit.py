"""The decorators that all numba kernels share, and the cache of compiled code.

A kernel is a function that numba compiles to machine code. Every module with a hot loop takes its decorators from here:

    decorator                called from           may make arrays
    @kernel                  Python and kernels    no
    @allocating              Python and kernels    yes
    @inline                  kernels only          no
    @subroutine              kernels only          no
    @allocating_subroutine   kernels only          yes

Kernels release the GIL. Most run without numba's reference counting, which costs an atomic operation per array and
call. That is why they cannot allocate: the Python caller makes every array, and the kernel fills it.
"""

import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from isoem.errors import IsoemError
from isoem.runtime import claiming, linking

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_OPTIONS: dict[str, Any] = {
    "nogil": True,  # so that threads can run kernels side by side
    "error_model": "numpy",  # dividing by 0 raises no exception
}
# An import from this package, at the start of a line. The groups are the module after "isoem", and the imported names.
_IMPORT = re.compile(rb"^from isoem([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_FINGERPRINT_DIGITS = 16  # hexadecimal, so 64 bits
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH


if numba.config.DISABLE_JIT:
    raise IsoemError("NUMBA_DISABLE_JIT is set, but isoem's kernels cannot run without compiling. Unset it.")


def _known(**options: Any) -> dict[str, Any]:
    """Those of some undocumented options that this numba has. Each only saves time."""
    listed = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(listed, name)}


def _compiled(function: Function, allocates: bool, fastmath: set[str] | bool = False, **options: Any) -> Any:
    """No kernel is passed as a C callback, so that entry point is not compiled. `_nrt` counts references.

    `fastmath` is always stated. numba would else take it from the first caller, and results would depend on the order
    in which kernels were compiled.
    """
    options |= _known(_nrt=allocates, no_cfunc_wrapper=True)
    pipeline = linking.pipeline(for_helper="no_cpython_wrapper" in options)
    return numba.njit(**_OPTIONS, **options, fastmath=fastmath, pipeline_class=pipeline)(function)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk if any folder is writable."""
    return _cached(function, allocates=False)


def allocating(function: Function) -> Function:
    """A kernel that may make arrays, for work in many small steps."""
    return _cached(function, allocates=True)


def subroutine(function: Function, allocates: bool = False) -> Function:
    """Compile a helper that is too large to inline. Python cannot call it.

    The compiler may reorder its floating-point sums and fuse them with products, the same way in each run.
    """
    options = _known(forceinline=False, no_cpython_wrapper=True)  # or else it is inlined if its first caller is
    dispatcher = _compiled(function, allocates, fastmath={"reassoc", "contract"}, **options)
    _widen_arguments(dispatcher)
    return cast(Function, dispatcher)


def allocating_subroutine(function: Function) -> Function:
    """A subroutine that may make arrays."""
    return subroutine(function, allocates=True)


def inline(function: Function) -> Function:
    """Compile a helper into the kernels that call it. Python cannot call it."""
    dispatcher = _compiled(function, False, **_known(forceinline=True, no_cpython_wrapper=True))
    _widen_arguments(dispatcher)
    return cast(Function, dispatcher)


def _cached(function: Function, allocates: bool) -> Function:
    """The function as a kernel, cached in a folder that is named by the fingerprint of its module."""
    dispatcher = _compiled(function, allocates)
    root = cache_root()
    if root:
        # numba reads this setting when a cache is made. It is put back, since other packages may use numba too.
        previous_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(root / _fingerprint(Path(function.__code__.co_filename)))
        with suppress(RuntimeError):  # what numba raises for a folder that it cannot use
            if not claiming.add_cache(dispatcher):
                dispatcher = _compiled(function, allocates, cache=True)
        numba.config.CACHE_DIR = previous_folder
    return cast(Function, dispatcher)


def _widen_arguments(dispatcher: Any) -> None:
    """Make a helper take every integer as int64, or numba would compile it again for each width and each constant."""
    original = getattr(dispatcher, "get_call_template", None)
    if original is None:
        return

    def get_call_template(argument_types: Any, keyword_types: Any) -> Any:
        return original(tuple(map(_widened, argument_types)), keyword_types)

    dispatcher.get_call_template = get_call_template


def _widened(argument: Any) -> Any:
    """The numba type of an argument, with constants as their plain type and all integers as int64."""
    argument = numba.types.unliteral(argument)
    return numba.int64 if isinstance(argument, numba.types.Integer) else argument


class CompileListener(event.Listener):
    """Calls a function with each kernel or helper that numba starts to compile."""

    def __init__(self, call: Callable[[Any], None]) -> None:
        self._call = call

    def on_start(self, started: Any) -> None:
        self._call(started.data["dispatcher"])

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def announcing(say: Callable[[str], None]) -> Iterator[None]:
    """A context in which `say` is called once with a notice, if any kernel has to be compiled."""

    @cache
    def announce() -> None:
        later = "later runs skip this" if cache_root() else "set NUMBA_CACHE_DIR to keep them"
        say(f"Compiling kernels, which takes up to a minute; {later}.")

    with event.install_listener("numba:compile", CompileListener(lambda _: announce())):
        yield


@cache
def cache_root() -> Path | None:
    """The folder for compiled code, or None if there is none to write to.

    It is the first that is writable of NUMBA_CACHE_DIR, the user's cache, and a private folder under TMPDIR.
    """
    parents = [os.environ.get("NUMBA_CACHE_DIR")]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(user_cache):  # "~" stays as it is for a user without a home
        parents.append(user_cache)
    for parent in parents:
        if parent:
            with suppress(OSError):
                return _writable(Path(parent) / "isoem")
    with suppress(OSError):
        folder = _writable(Path(tempfile.gettempdir()) / f"isoem-kernels-{os.getuid()}")
        status = folder.lstat()
        # Cached code is run, so nobody else may be able to put any there.
        if status.st_uid == os.getuid() and not status.st_mode & _WRITABLE_BY_OTHERS:
            return folder
    return None


def _writable(folder: Path) -> Path:
    """The folder, made for its owner alone if it is new. Raises OSError if a file cannot be written in it."""
    folder.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder


@cache
def _fingerprint(source: Path) -> str:
    """A digest of a module's source and of all that it imports from this package, directly or not.

    numba itself notices edits only to a kernel's own file, and would go on using stale code of the helpers in others.
    """
    found = {source}
    waiting = [source]
    while waiting:
        new = _imports(waiting.pop()) - found
        found |= new
        waiting += new
    digest = hashlib.sha256(f"{numba.__version__} {bool(numba.config.BOUNDSCHECK)}".encode())
    for own_digest in sorted(map(_digest, found)):
        digest.update(own_digest)
    return digest.hexdigest()[:_FINGERPRINT_DIGITS]


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()


@cache
def _digest(path: Path) -> bytes:
    return hashlib.sha256(_source(path)).digest()


@cache
def _imports(source: Path) -> frozenset[Path]:
    """The files of this package that a module imports from at its top level."""
    imports = _IMPORT.findall(_source(source))
    return frozenset(path for module, names in imports for path in _files_of(module, names))


def _files_of(module: bytes, names: bytes) -> list[Path]:
    """In `from a.b import c`, the file is a/b.py, or a/b/c.py if b is a package."""
    own_file = _file_of(module)
    found = [own_file] if own_file else [_file_of(module + b"." + name) for name in re.findall(rb"\w+", names)]
    return [path for path in found if path]


@cache
def _file_of(module: bytes) -> Path | None:
    """The file of a module of this package, named without "isoem"; None for a package."""
    path = _PACKAGE / f"{module.decode().lstrip('.').replace('.', '/')}.py"
    return path if path.is_file() else None
