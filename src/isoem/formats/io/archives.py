"""The NumPy .npz archives that a run stores for later ones. Each has a `format_version`."""

import io
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from isoem.errors import UNSOUND_VALUES, IsoemError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_LEVEL = 1  # of compression: a fast one
_N_MEMBERS = slice(-12, -10)  # where a zip file without a comment gives their number

Archive = dict[str, np.ndarray]


@contextmanager
def open_archive(path: str | Path, latest_version: int, if_damaged: str) -> Iterator[Archive]:
    """The archive, for a `with` block. Damage, or UNSOUND_VALUES in the block, end the run with `if_damaged`."""
    try:
        stored = _arrays_in(Path(path).read_bytes())
        if int(stored["format_version"]) > latest_version:
            raise IsoemError(f"{path}: it was written by a later version. Upgrade isoem.")
        yield stored
    except OSError as error:
        raise IsoemError(f"{path}: cannot open it ({error.strerror}). Check the path.") from None
    except UNSOUND_VALUES:
        raise IsoemError(f"{path}: {if_damaged}") from None


def _arrays_in(data: bytes) -> Archive:
    """All of them. Raises ValueError if one is lost or fails its checksum.

    np.load would not do: it trusts a member's header before the checksum, and never checks a member that seems short.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
            }
    except MemoryError:
        raise
    except Exception as error:  # a wrong bit can name any codec or cipher, and each has errors of its own
        raise ValueError from error
    if len(arrays) != int.from_bytes(data[_N_MEMBERS], "little"):
        raise ValueError
    return arrays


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
