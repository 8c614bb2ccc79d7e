"""Settings of glibc's allocator, which decide much of a run's peak memory and of its time in the system.

With another C library they do nothing.
"""

import ctypes
from contextlib import suppress

# The parameters of mallopt.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8

_LARGEST_REUSED = 32 << 20  # bytes in an array; glibc allows no more
_MOST_KEPT = 512 << 20  # bytes at the heap's end; `release_free_memory` gives them back between stages


def reuse_memory() -> None:
    """Let all threads share one heap, and keep what a batch frees for the next, since fresh pages are slow.

    This affects the whole process, so only the commands call it.
    """
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_ARENA_MAX, 1)
        mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
        mallopt(_TRIM_THRESHOLD, _MOST_KEPT)


def release_free_memory() -> None:
    """Give the heap's free pages back to the system, before a stage that needs arrays of other sizes."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
