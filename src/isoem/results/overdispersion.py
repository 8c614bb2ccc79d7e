"""overdispersion.npz: how many times the variance of plain counting each isoform's and gene's abundance has.

`estimates` works it out for every sample, and `isoem compare` and `isoem plot` read it. A folder from before there was
such a file may have bootstraps, which show the same.
"""

import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError
from isoem.formats.io.archives import open_archive

FILE_NAME = "overdispersion.npz"
FORMAT_VERSION = 1
BOOTSTRAP_FILE = "aux_info/bootstrap/bootstraps.gz"
BOOTSTRAP_DTYPE = np.dtype("<f8")  # as salmon's
_DAMAGED = "it is damaged, or not of the tables beside it. Quantify the sample again."
_LARGEST = 60_000  # which float16 holds


class Overdispersion(NamedTuple):
    """In the order of the tables. Each value is 1 or more."""

    isoforms: np.ndarray
    genes: np.ndarray


def overdispersion_of(rate_variances: np.ndarray, counts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """From the variances of count / effective length. The 1s give a value to what has no count."""
    return np.clip((rate_variances * lengths**2 + 1) / (counts + 1), 1, _LARGEST)


def overdispersion_bytes(values: Overdispersion) -> list[bytes]:
    file = io.BytesIO()
    isoforms, genes = (column.astype(np.float16) for column in values)
    np.savez(file, format_version=FORMAT_VERSION, isoforms=isoforms, genes=genes)
    return [file.getvalue()]


def read_overdispersion(folder: Path, n_isoforms: int, n_genes: int | None = None) -> Overdispersion | None:
    """A folder's own values, or None if it has no such file."""
    path = folder / FILE_NAME
    if not path.exists():
        return None
    with open_archive(path, FORMAT_VERSION, _DAMAGED) as stored:
        values = Overdispersion(stored["isoforms"].astype(np.float32), stored["genes"].astype(np.float32))
        if values.isoforms.shape != (n_isoforms,) or n_genes not in (None, len(values.genes)):
            raise ValueError
    return values


def read_bootstraps(folder: Path, n_isoforms: int) -> Iterator[np.ndarray]:
    """The isoforms' counts in each of a folder's bootstraps, of which there may be none."""
    path = folder / BOOTSTRAP_FILE
    if not path.exists():
        return
    try:
        with gzip.open(path) as file:
            while data := file.read(n_isoforms * BOOTSTRAP_DTYPE.itemsize):
                yield np.frombuffer(data, BOOTSTRAP_DTYPE, n_isoforms)
    except (OSError, EOFError, zlib.error, ValueError):
        raise IsoemError(f"{path}: {_DAMAGED}") from None
