"""The NumPy .npz archives that a run stores for later ones. Each has a `format_version`."""

import io
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from isoem.errors import IsoemError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_LEVEL = 1  # of compression: a fast one
# What numpy, and the checks of a reader, raise for damaged bytes or for arrays that are missing or of another shape.
DAMAGE_ERRORS = (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, zlib.error)


@contextmanager
def open_archive(path: str | Path, latest_version: int, if_damaged: str) -> Iterator[np.lib.npyio.NpzFile]:
    """The archive, for a `with` block in which any of the DAMAGE_ERRORS ends the run with the message `if_damaged`."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise IsoemError(f"{path}: cannot open it ({error.strerror}). Check the path.") from None
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(data)) as stored:
            if int(stored["format_version"]) > latest_version:
                raise IsoemError(f"{path}: it was written by a later version. Upgrade isoem.")
            yield stored
    except DAMAGE_ERRORS:
        raise IsoemError(f"{path}: {if_damaged}") from None


def packed(values: np.ndarray) -> bytes:
    """Zstandard of an array's bytes: the first bytes of all values, then their second, and so on."""
    planes = values.view(np.uint8).reshape(-1, values.itemsize).T
    return zstd.compress(planes.tobytes(), _LEVEL)


def unpacked(data: bytes | memoryview, dtype: str) -> np.ndarray:
    """The inverse of `packed`. Raises ValueError for damaged data."""
    try:
        planes = np.frombuffer(zstd.decompress(data), np.uint8).reshape(np.dtype(dtype).itemsize, -1)
    except zstd.ZstdError as error:
        raise ValueError from error
    return np.stack(list(planes), axis=1).view(dtype).ravel()
