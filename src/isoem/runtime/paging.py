"""Arrays that wait on disk, so that a run holds only the part of the genome that it works on.

They are mapped from temporary files. The system loads what is read, and `release_pages` lets it drop that again.
"""

import ctypes
import mmap
import os
import tempfile
import threading
import weakref
from typing import IO, Any, TypeVar

import numpy as np

Bundle = TypeVar("Bundle", bound=Any)  # a named tuple or a dict

SMALL = 1 << 18  # bytes in an array that is not worth moving to disk

# Python's own mappings each keep a file open, and a study would have more of those than a cluster allows.
_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_int64]
_libc.mmap.restype = ctypes.c_ssize_t
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
_mappings: weakref.WeakValueDictionary[int, ctypes.Array] = weakref.WeakValueDictionary()  # by address
_lock = threading.Lock()


class GrowingArray:
    """An array that is written part after part."""

    def __init__(self, dtype: np.dtype | type) -> None:
        self._dtype = np.dtype(dtype)
        self._bytes = bytearray()  # while they are few
        self._file: IO[bytes] | None = None

    def append(self, values: np.ndarray) -> None:
        data = np.ascontiguousarray(values, self._dtype).view(np.uint8).data
        if not self._file and len(self._bytes) + len(data) <= SMALL:
            self._bytes += data
            return
        if not self._file:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `whole`)
            self._file.write(self._bytes)
        self._file.write(data)

    def whole(self) -> np.ndarray:
        """All that was appended. Nothing can be added afterwards."""
        if not self._file:
            return np.frombuffer(self._bytes, self._dtype)
        with self._file:
            return np.frombuffer(_mapped(self._file), self._dtype)  # type: ignore[call-overload]


def on_disk(arrays: Bundle) -> Bundle:
    """A named tuple or a dict, with its large arrays moved to temporary files."""
    if isinstance(arrays, dict):
        return {name: moved_to_disk(own) for name, own in arrays.items()}  # type: ignore[return-value]
    return arrays._make(map(moved_to_disk, arrays))


def release_pages() -> None:
    """Let go of all that has been read of the arrays on disk. They stay as they are, and load again when needed."""
    with _lock:
        mappings = list(_mappings.items())
    for address, mapping in mappings:
        _libc.madvise(address, len(mapping), mmap.MADV_DONTNEED)


def moved_to_disk(value: Any) -> Any:
    """A large array in a temporary file, or any other value as it is."""
    if not isinstance(value, np.ndarray) or value.nbytes <= SMALL or value.ctypes.data in _mappings:
        return value
    array = GrowingArray(value.dtype)
    array.append(value.ravel())
    return array.whole().reshape(value.shape)


def _mapped(file: IO[bytes]) -> ctypes.Array:
    file.flush()
    size = file.tell()
    address = _libc.mmap(None, size, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, file.fileno(), 0)
    if address == -1:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    mapping = (ctypes.c_char * size).from_address(address)
    weakref.finalize(mapping, _libc.munmap, address, size).atexit = False  # a thread may still read it at the exit
    with _lock:
        _mappings[address] = mapping
    return mapping
