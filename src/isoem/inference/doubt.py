"""`Doubt`: the covariance that a model's own uncertainty adds to the counts, beyond that of counting and shared reads.

It moves counts among the targets of a gene, and leaves each gene's sum as it is.
"""

from typing import NamedTuple

import numpy as np

from isoem.runtime.arrays import distinct, joint_keys, run_starts

_VALUES_AT_ONCE = 1 << 19  # which take about 40 MB to sum


class Doubt(NamedTuple):
    """A sparse matrix R over the targets, such that the covariance is R R'."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray

    def variances(self, weight: np.ndarray, group: np.ndarray, n_groups: int) -> np.ndarray:
        """The variance of the sum of weight * count over each group. Both are per target; a group below 0 is none."""
        variances = np.zeros(n_groups + 1)
        n_parts = len(self.value) // _VALUES_AT_ONCE + 1
        part_of_column = (np.arange(len(group)) % n_parts).astype(np.uint16)[self.column]
        for part in range(n_parts):  # each column adds to the variances on its own
            chosen = np.flatnonzero(part_of_column == part)
            row = self.row[chosen]
            first, sums = _summed(group[row] + 1, self.column[chosen], weight[row] * self.value[chosen])
            variances += np.bincount(group[row[first]] + 1, sums**2, n_groups + 1)
        return variances[1:]

    def added_to(self, counts: np.ndarray, gene: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The counts with a random draw added. None falls below 0, and each gene keeps its sum. Both are per target."""
        if not len(self.value):
            return counts
        draw = np.bincount(self.row, self.value * rng.standard_normal(len(counts))[self.column], len(counts))
        moved = np.maximum(counts + draw, 0)
        before = np.bincount(gene, counts)[gene]
        after = np.bincount(gene, moved)[gene]
        return np.where(after > 0, moved * before / np.where(after > 0, after, 1), counts)


NO_DOUBT = Doubt(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


def within_genes(doubt: Doubt, counts: np.ndarray, gene: np.ndarray) -> Doubt:
    """The doubt without what only scales a whole gene. `counts` and `gene` are per target."""
    first, gene_changes = _summed(gene[doubt.row], doubt.column, doubt.value)
    in_doubt = distinct(doubt.row)
    in_doubt = in_doubt[np.argsort(gene[in_doubt], kind="stable")]
    share = counts[in_doubt] / (np.bincount(gene[in_doubt], counts[in_doubt])[gene[in_doubt]] + 1e-100)
    low, high = (np.searchsorted(gene[in_doubt], gene[doubt.row[first]], side) for side in ("left", "right"))
    change = np.repeat(np.arange(len(first)), high - low)
    sibling = low[change] + np.arange(len(change)) - np.searchsorted(change, change)
    row = np.r_[doubt.row, in_doubt[sibling]]
    column = np.r_[doubt.column, doubt.column[first][change]]
    first, values = _summed(row, column, np.r_[doubt.value, -share[sibling] * gene_changes[change]])
    return Doubt(row[first], column[first], values)


def _summed(row: np.ndarray, column: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each distinct pair of row and column, its first place and the sum of its values."""
    keys = joint_keys(row, column)
    order = np.argsort(keys, kind="stable")  # a merge sort, since they are nearly in order
    firsts = np.flatnonzero(run_starts(keys[order]))
    return order[firsts], np.add.reduceat(values[order], firsts)
