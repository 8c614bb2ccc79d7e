"""The fragments to learn from: the first batches, a random sample that does not depend on the order of the input."""

from collections.abc import Iterable

from isoem.rnaseq.fragments import Fragments
from isoem.rnaseq.sample import Sample
from isoem.rnaseq.sweep import Hits
from isoem.workers import Workers

SAMPLE_FRAGMENTS = 400_000  # with hits
_SAMPLE_HITS = 6_000_000

Swept = dict[range, tuple[Fragments, Iterable[Hits]]]


def first_hits(sample: Sample, workers: Workers) -> tuple[list[Hits], Swept]:
    """The hits, and the batches that were swept to their end for them and need not be swept again."""
    swept: Swept = {}

    def sweep(batch: range) -> list[Hits]:
        fragments, parts = sample.sweep(batch)
        kept, is_enough = _within_limits(parts)
        if not is_enough:
            swept[batch] = fragments, kept
        return kept

    batches = sample.partitions.batches()
    waves = (batches[first : first + workers.threads] for first in range(0, len(batches), workers.threads))
    hits, _ = _within_limits(part for wave in waves for parts in list(workers.map(sweep, wave)) for part in parts)
    return hits, swept


def _within_limits(parts: Iterable[Hits]) -> tuple[list[Hits], bool]:
    kept: list[Hits] = []
    for part in parts:
        kept.append(part)
        if sum(len(p.fragment) for p in kept) >= SAMPLE_FRAGMENTS or sum(len(p.hits) for p in kept) >= _SAMPLE_HITS:
            return kept, True
    return kept, False
