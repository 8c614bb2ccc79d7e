"""The samples' profiles in a temporary file, so that memory holds only those being worked on."""

import os
import tempfile

import numpy as np

from isoem.inference.classes import ReadClasses
from isoem.rnaseq.coverage.profile import Profile


class Shelf:
    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by __exit__)
        self._entries: list[
            tuple[int, list[tuple[int, np.dtype, int]]]
        ] = []  # targets; each array's offset, type, size

    def __enter__(self) -> "Shelf":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, profile: Profile) -> None:
        places = []
        for array in (*profile.classes[:-1], profile.parts):
            places.append((self._file.tell(), array.dtype, len(array)))
            self._file.write(array.data)
        self._file.flush()
        self._entries.append((profile.classes.n_targets, places))

    def take(self, number: int) -> Profile:
        n_targets, places = self._entries[number]
        *arrays, parts = (self._read(*place) for place in places)
        return Profile(ReadClasses._make([*arrays, n_targets]), parts)

    def _read(self, offset: int, kind: np.dtype, size: int) -> np.ndarray:
        array = np.empty(size, kind)
        left = array.data.cast("B")
        while left:
            done = os.preadv(self._file.fileno(), [left], offset)
            left, offset = left[done:], offset + done
        return array
