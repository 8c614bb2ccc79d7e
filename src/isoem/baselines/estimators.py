"""Estimators over read classes that ask only whether a fragment fits, not how well."""

from dataclasses import replace

import numpy as np

from isoem.arrays import row_of_each, run_starts
from isoem.errors import IsoemError
from isoem.inference import em
from isoem.inference.classes import ClassTable, FragmentWeights, ReadClasses
from isoem.results.expression import Quantification
from isoem.workers import Workers

LEAST_WEIGHT = 1e-3  # of a fragment's best, from which it fits; one mismatch at a good base falls below


def fitting(classes: ReadClasses, owner: np.ndarray, part: np.ndarray | None = None) -> ReadClasses:
    """Classes of equal weights over the targets' owners. With `part`, each class is counted once in each part."""
    fits = classes.weights >= LEAST_WEIGHT
    row, target = row_of_each(classes.bounds)[fits].astype(np.int64), classes.members[classes.slots[fits]]
    piece = row << 32 | (0 if part is None else part[target])
    order = np.lexsort((owner[target], piece))
    piece, item = piece[order], owner[target[order]].astype(np.int32)
    distinct = run_starts(piece, item)
    piece, item = piece[distinct], item[distinct]
    first = np.flatnonzero(run_starts(piece))
    table = ClassTable(int(owner.max()) + 1)
    counts = np.round(classes.counts[piece[first] >> 32]).astype(np.int64)
    table.add(FragmentWeights(np.r_[first, len(item)], item, np.zeros(len(item), np.float32), counts))
    return table.classes()


def unique_counts(classes: ReadClasses) -> np.ndarray:
    alone = np.diff(classes.bounds) == 1
    return np.bincount(classes.items[classes.bounds[:-1][alone]], classes.counts[alone], classes.n_targets)


def rescued_counts(classes: ReadClasses, lengths: np.ndarray) -> np.ndarray:
    """Ambiguous fragments are shared once, by the unique ones; equally if none of their targets has any."""
    return np.bincount(classes.items, em.shares(classes, unique_counts(classes) / lengths + 1e-30), classes.n_targets)


def em_counts(classes: ReadClasses, lengths: np.ndarray, workers: Workers) -> np.ndarray:
    return em.estimate(classes, lengths, em.Settings(prior=False), workers).counts


def within_one(classes: ReadClasses, gene: np.ndarray) -> ReadClasses:
    """Without the fragments that fit several genes."""
    first, own = classes.bounds[:-1], gene[classes.items]
    kept = np.minimum.reduceat(own, first) == np.maximum.reduceat(own, first)
    return classes._replace(counts=classes.counts * kept)


def as_solution(classes: ReadClasses, counts: np.ndarray, lengths: np.ndarray, method: str) -> em.Solution:
    if not counts.any():
        raise IsoemError(f"--method {method} counts nothing here, since all is ambiguous. Leave the option out.")
    return em.Solution(classes, lengths, em.Estimate(counts.astype(float), counts / lengths, np.zeros(0, np.int64)))


def with_genes(result: Quantification, counts: np.ndarray, lengths: np.ndarray) -> Quantification:
    """Put in a gene estimate that is not the sum of the isoforms'."""
    counts = np.pad(counts.astype(float), (0, len(lengths) - len(counts)))
    rates, lengths = counts / lengths, lengths.astype(float)
    tpm, fpkm = rates * (1e6 / rates.sum()), rates * (1e9 / counts.sum())
    return replace(result, genes=replace(result.genes, effective_length=lengths, count=counts, tpm=tpm, fpkm=fpkm))
