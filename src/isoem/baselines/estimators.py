"""Estimators over read classes that ask only whether a fragment fits, not how well.

`rnaseq.py` and `dge.py` here choose among them.
"""

from dataclasses import replace

import numpy as np

from isoem.errors import IsoemError
from isoem.inference import em
from isoem.inference.classes import ClassTable, FragmentWeights, ReadClasses
from isoem.results.expression import Quantification
from isoem.runtime.arrays import row_of_each, run_starts
from isoem.runtime.workers import Workers

LEAST_WEIGHT = 1e-3  # of a fragment's best, from which it fits; one mismatch at a good base falls below
_TINY_RATE = 1e-30  # so that targets without unique fragments share equally


def unweighted_classes(classes: ReadClasses, owner: np.ndarray, part: np.ndarray | None = None) -> ReadClasses:
    """The classes as the baselines see them: a fragment fits or does not, and all fits weigh the same.

    `owner` says what each target counts for: itself, or its gene. `part` is each target's chromosome, for the method
    that solves each chromosome alone and so counts a fragment once on each that it fits.
    """
    fits = classes.weights >= LEAST_WEIGHT
    old_class = row_of_each(classes.bounds)[fits].astype(np.int64)
    target = classes.members[classes.slots[fits]]
    new_class = old_class << 32 | (0 if part is None else part[target])
    order = np.lexsort((owner[target], new_class))
    new_class = new_class[order]
    item = owner[target[order]].astype(np.int32)
    is_distinct = run_starts(new_class, item)
    new_class = new_class[is_distinct]
    item = item[is_distinct]

    first = np.flatnonzero(run_starts(new_class))
    counts = np.round(classes.counts[new_class[first] >> 32]).astype(np.int64)
    table = ClassTable(int(owner.max()) + 1)
    table.add(FragmentWeights(np.r_[first, len(item)], item, np.zeros(len(item), np.float32), counts))
    return table.classes()


def unique_counts(classes: ReadClasses) -> np.ndarray:
    """For each target, the fragments that fit it alone."""
    is_unique = np.diff(classes.bounds) == 1
    return np.bincount(classes.items[classes.bounds[:-1][is_unique]], classes.counts[is_unique], classes.n_targets)


def rescued_counts(classes: ReadClasses, lengths: np.ndarray) -> np.ndarray:
    """The counts when ambiguous fragments are shared once, by the density of the unique ones."""
    rates = unique_counts(classes) / lengths + _TINY_RATE
    return np.bincount(classes.items, em.shares(classes, rates), classes.n_targets)


def em_counts(classes: ReadClasses, lengths: np.ndarray, workers: Workers) -> np.ndarray:
    """The counts of greatest likelihood."""
    return em.estimate(classes, lengths, em.Settings(prior=False), workers).counts


def within_one_gene(classes: ReadClasses, gene: np.ndarray) -> ReadClasses:
    """The classes, with a count of 0 for those that fit several genes. `gene` is per target."""
    first = classes.bounds[:-1]
    entry_gene = gene[classes.items]
    is_kept = np.minimum.reduceat(entry_gene, first) == np.maximum.reduceat(entry_gene, first)
    return classes._replace(counts=classes.counts * is_kept)


def as_solution(classes: ReadClasses, counts: np.ndarray, lengths: np.ndarray, method: str) -> em.Solution:
    """A baseline's counts in the form that the results are made from."""
    if not counts.any():
        raise IsoemError(f"--method {method} counts nothing here, since all is ambiguous. Leave the option out.")
    estimate = em.Estimate(counts=counts.astype(float), rates=counts / lengths, rounds=np.zeros(0, np.int64))
    return em.Solution(classes, lengths, estimate)


def with_genes(result: Quantification, counts: np.ndarray, lengths: np.ndarray) -> Quantification:
    """The result with a gene estimate that is not the sum of the isoforms'."""
    counts = np.pad(counts.astype(float), (0, len(lengths) - len(counts)))
    rates = counts / lengths
    genes = replace(
        result.genes,
        effective_length=lengths.astype(float),
        count=counts,
        tpm=rates * (1e6 / rates.sum()),
        fpkm=rates * (1e9 / counts.sum()),
    )
    return replace(result, genes=genes)
