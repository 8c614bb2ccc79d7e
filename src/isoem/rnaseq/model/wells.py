"""Counting each well's share of a pooled plate's read classes, while the pool is assigned."""

import threading

import numpy as np

from isoem.inference.classes import FragmentWeights
from isoem.runtime.arrays import row_of_each, run_starts, stable_order

_CLASS_BITS = 31  # of a key, below the well
_FEWEST_TO_MERGE = 1 << 22  # keys that may wait to be summed; 64 MB


class WellTally:
    """The fragments of each well, by read class. Any thread may add to it."""

    def __init__(self) -> None:
        self._keys = [np.zeros(0, np.int64)]
        self._counts = [np.zeros(0, np.int64)]
        self._lock = threading.Lock()

    def add_classes(self, wells: np.ndarray, weights: FragmentWeights, read_class: np.ndarray) -> None:
        """`wells` is per fragment of the `weights`, and `read_class` is what the class table returned for those."""
        has_class = np.bincount(row_of_each(weights.bounds), weights.log_weights > -np.inf, len(wells)) > 0
        with self._lock:
            self._keys.append(wells[has_class].astype(np.int64) << _CLASS_BITS | read_class)
            self._counts.append(weights.multiplicity[has_class])
            if sum(map(len, self._keys[1:])) > max(len(self._keys[0]), _FEWEST_TO_MERGE):
                self._merge()

    def renumber(self, place: np.ndarray) -> None:
        """Give each class the number at its `place`, once all fragments have been added."""
        self._keys = [keys >> _CLASS_BITS << _CLASS_BITS | place[keys & (1 << _CLASS_BITS) - 1] for keys in self._keys]
        self._merge()

    def classes_of(self, well: int) -> tuple[np.ndarray, np.ndarray]:
        """A well's classes in ascending order, and its count in each."""
        first, end = np.searchsorted(self._keys[0], [well << _CLASS_BITS, (well + 1) << _CLASS_BITS])
        return self._keys[0][first:end] - (well << _CLASS_BITS), self._counts[0][first:end]

    def _merge(self) -> None:
        keys = np.concatenate(self._keys)
        order = stable_order(keys)
        starts = np.flatnonzero(run_starts(keys[order]))
        self._keys = [keys[order[starts]]]
        self._counts = [np.add.reduceat(np.concatenate(self._counts)[order], starts)]
