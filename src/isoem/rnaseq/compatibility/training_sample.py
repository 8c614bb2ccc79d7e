"""The fragments that the model learns from: those of the first batches.

Batches go by a hash of the read name, so this is a random sample that does not depend on the order of the input.
"""

from collections.abc import Iterable
from itertools import chain, takewhile
from typing import NamedTuple

from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.sample import Sample, SweptBatch
from isoem.workers import Workers

ENOUGH_FRAGMENTS = 400_000  # that fit a target; the curves that are learned have a few hundred values in all
_MOST_ENTRIES = 6_000_000  # bounds the memory where each fragment fits very many targets


class TrainingSample(NamedTuple):
    """The compatibilities to learn from."""

    parts: list[Compatibilities]
    swept: dict[range, SweptBatch]  # the batches that were swept to their end, and need not be swept again
    whole_batches: list[SweptBatch]  # those of them that the parts begin with, whatever the thread count


def take_training_sample(sample: Sample, workers: Workers) -> TrainingSample:
    """Sweep the first batches, until there are enough fragments. The result is the same at any thread count."""
    swept: dict[range, SweptBatch] = {}

    def sweep(batch: range) -> list[Compatibilities]:
        fragments, parts = sample.sweep_batch(batch)
        kept, stopped_early = _until_enough(parts)
        if not stopped_early:
            swept[batch] = SweptBatch(fragments, kept)
        return kept

    parts, _ = _until_enough(chain.from_iterable(workers.map_sparingly(sweep, sample.partitions.batches())))
    used = set(map(id, parts))
    batches = [swept[batch] for batch in sample.partitions.batches() if batch in swept]
    return TrainingSample(parts, swept, list(takewhile(lambda batch: used >= set(map(id, batch.parts)), batches)))


def _until_enough(parts: Iterable[Compatibilities]) -> tuple[list[Compatibilities], bool]:
    """The first parts, and whether they reach a limit."""
    kept = []
    n_fragments = 0
    n_entries = 0
    for part in parts:
        kept.append(part)
        n_fragments += len(part.fragment)
        n_entries += len(part.entries)
        if n_fragments >= ENOUGH_FRAGMENTS or n_entries >= _MOST_ENTRIES:
            return kept, True
    return kept, False
