"""Settings of glibc's allocator, which decide much of a run's peak memory. With another C library they do nothing."""

import ctypes
from contextlib import suppress

# The parameters of mallopt.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8

_LARGEST_REUSED = 8 << 20  # bytes in an array; larger ones would leave holes in the heap
_MOST_KEPT = 64 << 20  # free bytes at the heap's end; about what a batch frees, since fresh pages are slow


def reuse_memory() -> None:
    """Let all threads share one heap, so that what one of them frees serves the others.

    This affects the whole process, so only the commands call it.
    """
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_ARENA_MAX, 1)
        mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
        mallopt(_TRIM_THRESHOLD, _MOST_KEPT)
