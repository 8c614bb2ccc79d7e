"""Arrays that wait on disk, so that a study of many samples needs little more memory than one."""

import mmap
import resource
import tempfile
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

Bundle = TypeVar("Bundle", bound=Any)  # a named tuple

_SMALL = 1 << 20  # bytes in an array that is not worth moving to disk


def on_disk(arrays: Bundle) -> Bundle:
    """A named tuple with its large arrays moved to a temporary file, from which the system loads what is in use."""
    large = {name: own for name, own in arrays._asdict().items() if isinstance(own, np.ndarray) and own.nbytes > _SMALL}
    if not large:
        return arrays
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):  # each mapping keeps a file open, and a study has hundreds
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with tempfile.TemporaryFile() as file:
        offsets = []
        for own in large.values():
            offsets.append(file.tell())
            file.write(np.ascontiguousarray(own).view(np.uint8).data)
            file.write(bytes(-file.tell() % mmap.PAGESIZE))
        file.flush()
        mapping = mmap.mmap(file.fileno(), 0)
    moved = {
        name: np.frombuffer(mapping, own.dtype, own.size, offset).reshape(own.shape)
        for (name, own), offset in zip(large.items(), offsets, strict=True)
    }
    return arrays._replace(**moved)
