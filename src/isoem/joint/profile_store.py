"""The samples' coverage profiles in a temporary file, so that memory holds only those being worked on."""

import os
import tempfile
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from isoem.inference.classes import ReadClasses
from isoem.rnaseq.model.coverage.profile import CoverageProfile


class _StoredArray(NamedTuple):
    offset: int  # in the file
    dtype: np.dtype
    size: int


class _StoredProfile(NamedTuple):
    class_arrays: dict[str, _StoredArray]  # by field of ReadClasses
    n_targets: int
    piece_lengths: _StoredArray
    in_bins: _StoredArray
    background: _StoredArray


class ProfileStore(Sequence[CoverageProfile]):
    """Profiles by their number, in the order in which they were added. Any thread may load them."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by __exit__)
        self._profiles: list[_StoredProfile] = []

    def __enter__(self) -> "ProfileStore":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self._profiles)

    def add(self, profile: CoverageProfile) -> None:
        arrays = profile.classes._asdict()
        n_targets = arrays.pop("n_targets")
        class_arrays = {name: self._write(array) for name, array in arrays.items()}
        others = map(self._write, (profile.piece_lengths, profile.in_bins, profile.background))
        self._profiles.append(_StoredProfile(class_arrays, n_targets, *others))
        self._file.flush()

    def __getitem__(self, number: int) -> CoverageProfile:  # type: ignore[override]  # no slices
        stored = self._profiles[number]
        arrays = {name: self._read(array) for name, array in stored.class_arrays.items()}
        classes = ReadClasses(**arrays, n_targets=stored.n_targets)
        return CoverageProfile(classes, *map(self._read, (stored.piece_lengths, stored.in_bins, stored.background)))

    def _write(self, array: np.ndarray) -> _StoredArray:
        stored = _StoredArray(self._file.tell(), array.dtype, len(array))
        self._file.write(array.data)
        return stored

    def _read(self, stored: _StoredArray) -> np.ndarray:
        array = np.empty(stored.size, stored.dtype)
        unfilled = array.data.cast("B")
        offset = stored.offset
        while unfilled:  # one call reads at most 2 GB
            n_read = os.preadv(self._file.fileno(), [unfilled], offset)
            unfilled = unfilled[n_read:]
            offset += n_read
        return array
