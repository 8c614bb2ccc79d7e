"""Counting each well's share of a pooled plate's read classes and fates, while the pool is assigned."""

import threading

import numpy as np

from isoem.arrays import row_of_each, run_starts, stable_order
from isoem.inference.classes import FragmentWeights
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reads.fragments import Fragments
from isoem.rnaseq.reads.labels import MOST_WELLS

_CLASS_BITS = 31  # of a key, below the well
_FEWEST_TO_MERGE = 1 << 22  # keys that may wait to be summed; 64 MB


class WellTally:
    """The fragments of each well, by fate and by read class. Any thread may add to it."""

    def __init__(self) -> None:
        self.fate_counts = np.zeros((MOST_WELLS + 1, len(fates.NAMES)), np.int64)
        self._keys = [np.zeros(0, np.int64)]
        self._counts = [np.zeros(0, np.int64)]
        self._lock = threading.Lock()

    def add_fates(self, fragments: Fragments) -> None:
        cells = fragments.labels["well"] * len(fates.NAMES) + fragments.fates
        counts = np.bincount(cells, minlength=self.fate_counts.size).reshape(self.fate_counts.shape)
        with self._lock:
            self.fate_counts += counts

    def add_classes(self, wells: np.ndarray, weights: FragmentWeights, read_class: np.ndarray) -> None:
        """`wells` is per fragment of the `weights`, and `read_class` is what the class table returned for those."""
        has_class = np.bincount(row_of_each(weights.bounds), weights.log_weights > -np.inf, len(wells)) > 0
        with self._lock:
            self._keys.append(wells[has_class].astype(np.int64) << _CLASS_BITS | read_class)
            self._counts.append(np.ones(len(read_class), np.int64))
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
