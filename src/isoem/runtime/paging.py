"""Arrays that wait on disk, so that a run holds only the part of the genome that it works on.

They are mapped from temporary files. The system loads what is read, and `release_pages` lets it drop that again.
"""

import ctypes
import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import IO, Any, TypeVar

import numpy as np

Value = TypeVar("Value", bound=Any)

SMALL = 1 << 18  # bytes in an array that is not worth moving to disk
_WRITE_SIZE = 1 << 17  # bytes; Linux loads all of what was written at once when one byte of it is read
_MOST_LOADED = 48 << 20  # bytes of them that may stay in memory: about what a few batches read
_WORTH_TRIMMING = 16 << 20  # bytes by which the process must have grown, since the whole heap is searched

# Python's own mappings each keep a file open, and a study would have more of those than a cluster allows.
_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_int64]
_libc.mmap.restype = ctypes.c_ssize_t
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
_mappings: weakref.WeakValueDictionary[int, ctypes.Array] = weakref.WeakValueDictionary()  # by address
_removals: SimpleQueue[Callable[[], object]] = SimpleQueue()  # of temporary files; safe to use in a finalizer
_remover: list[threading.Thread] = []
_lock = threading.Lock()
_after_release = [0]  # the `_mapped_bytes` that were left, which are of libraries
_after_trim = [0]  # the fewest `_resident_bytes` since then


class GrowingArray:
    """An array that is written part after part."""

    def __init__(self, like: np.ndarray) -> None:
        """It begins empty, with the type of `like` and the shape of its rows."""
        self._dtype = like.dtype
        self._row_shape = like.shape[1:]
        self._bytes = bytearray()  # while they are few
        self._file: IO[bytes] | None = None

    def append(self, values: np.ndarray) -> None:
        data = np.ascontiguousarray(values, self._dtype).ravel().view(np.uint8).data
        if not self._file and len(self._bytes) + len(data) <= SMALL:
            self._bytes += data
            return
        if not self._file:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `whole`)
            self._file.write(self._bytes)
        for first in range(0, len(data), _WRITE_SIZE):
            self._file.write(data[first : first + _WRITE_SIZE])

    def whole(self) -> np.ndarray:
        """All that was appended. Nothing can be added afterwards."""
        data: Any = self._bytes
        if self._file:
            with self._file:
                data = mapped(self._file)
        return np.frombuffer(data, self._dtype).reshape(-1, *self._row_shape)


class GrowingTuple:
    """The same for each array of a named tuple. Its first part gives their types."""

    def __init__(self) -> None:
        self._make: Any = None
        self._columns: list[GrowingArray] = []

    def append(self, part: Any) -> None:
        if not self._columns:
            self._make = part._make
            self._columns = list(map(GrowingArray, part))
        for column, values in zip(self._columns, part, strict=True):
            column.append(values)

    def whole(self) -> Any:
        """None if nothing was appended."""
        return self._make and self._make(column.whole() for column in self._columns)


def on_disk(value: Value) -> Value:
    """The same value with its large arrays in temporary files. It may be an array, or a named tuple or dict of such."""
    moved: Any = value
    if isinstance(value, dict):
        moved = {name: on_disk(own) for name, own in value.items()}
    elif isinstance(value, tuple) and hasattr(value, "_make"):
        moved = value._make(map(on_disk, value))
    elif isinstance(value, np.ndarray) and value.nbytes > SMALL and value.ctypes.data not in _mappings:
        array = GrowingArray(value)
        array.append(value)
        moved = array.whole()
    return moved


def release_pages() -> None:
    """Let go of what has been read of the arrays on disk, if that is much. They load again when needed."""
    if not 0 < _mapped_bytes() < _after_release[0] + _MOST_LOADED:
        _release_all()


def release_free_memory() -> None:
    """Give back those pages and the heap's free ones, before a stage that needs other arrays."""
    _release_all()
    resident = _resident_bytes()
    if 0 < resident < _after_trim[0] + _WORTH_TRIMMING:
        _after_trim[0] = min(_after_trim[0], resident)
        return
    with suppress(AttributeError):  # only glibc can
        _libc.malloc_trim(0)
    _after_trim[0] = _resident_bytes()


def _release_all() -> None:
    with _lock:
        mappings = list(_mappings.items())
    for address, mapping in mappings:
        _libc.madvise(address, len(mapping), mmap.MADV_DONTNEED)
    _after_release[0] = _mapped_bytes()


def _mapped_bytes() -> int:
    """Those of all files that the process has in memory."""
    return _size_in_statm(2)


def _resident_bytes() -> int:
    return _size_in_statm(1)


def _size_in_statm(column: int) -> int:
    """In bytes, or 0 where the system does not say."""
    with suppress(OSError), open("/proc/self/statm", "rb", buffering=0) as sizes:
        return int(sizes.read().split()[column]) * mmap.PAGESIZE
    return 0


def mapped(file: IO[bytes]) -> ctypes.Array:
    """All that was written to a temporary file, which may then be closed."""
    file.flush()
    size = file.tell()
    address = _libc.mmap(None, size, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, file.fileno(), 0)
    if address == -1:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    mapping = (ctypes.c_char * size).from_address(address)
    unmap = partial(_libc.munmap, address, size)
    weakref.finalize(mapping, _removals.put, unmap).atexit = False  # a thread may still read it at the exit
    with _lock:
        _mappings[address] = mapping
    _start_remover()
    return mapping


def discard(file: IO[bytes]) -> None:
    """Close a temporary file while the caller goes on."""
    _removals.put(file.close)
    _start_remover()


def _start_remover() -> None:
    """Removing a file may wait for the disk, up to a second for each gigabyte, so it has a thread of its own."""
    with _lock:
        if not (_remover and _remover[0].is_alive()):  # it does not outlive a fork
            _remover[:] = [threading.Thread(target=_remove_all, daemon=True)]
            _remover[0].start()


def _remove_all() -> None:
    while True:
        with suppress(OSError):  # from writing what is no longer wanted
            _removals.get()()
