"""The pass over all of a sample's reads: each batch is swept, and shown to whatever counts something in it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from isoem.log import Log
from isoem.memory import release_free_memory
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.evidence.paths import Evidence, PathTable
from isoem.rnaseq.reads import fates, name_anomalies
from isoem.rnaseq.reads.fragments import Fragments
from isoem.workers import Workers


class Tallies(NamedTuple):
    """What every pass counts."""

    fate_counts: np.ndarray
    name_anomalies: np.ndarray


def sweep_all(
    sample: Sample,
    take: Callable[[Fragments, Compatibilities], np.ndarray | int],
    observers: Sequence[Callable[[Fragments], None]],
    workers: Workers,
    log: Log,
) -> Tallies:
    """Give all compatibilities to `take`, which returns their fragments' fates. Then the `observers` see the batch.

    Both are called on any thread.
    """

    def sweep_batch(batch: range) -> Tallies:
        fragments, parts = sample.sweep_batch(batch)
        for part in parts:
            fragments.fates[part.fragment] = take(fragments, part)
        for observe in observers:
            observe(fragments)
        return Tallies(fates.count_fates(fragments.fates), fragments.name_anomalies)

    batches = sample.partitions.batches()
    total = Tallies(np.zeros(len(fates.NAMES), np.int64), np.zeros(name_anomalies.N_KINDS, np.int64))
    with log.progress("Assigning", len(batches), "batch") as advance:
        for own in workers.map(sweep_batch, batches):
            total = Tallies(total.fate_counts + own.fate_counts, total.name_anomalies + own.name_anomalies)
            advance(1)
    release_free_memory()
    return total


def collect_evidence(
    sample: Sample, observers: Sequence[Callable[[Fragments], None]], workers: Workers, log: Log
) -> tuple[Evidence, Tallies]:
    """All fragments that fit any target are tallied as assigned, until a model has weighed them."""
    table = PathTable()

    def take(_: Fragments, part: Compatibilities) -> int:
        table.add(part)
        return fates.ASSIGNED

    tallies = sweep_all(sample, take, observers, workers, log)
    return table.evidence(), tallies
