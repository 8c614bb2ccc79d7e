"""The fragments that the strandedness and the pairs' lengths are learned from: those of the first batches.

Batches go by a hash of the read name, so this is a random sample that does not depend on the order of the input.
"""

from collections.abc import Iterable
from itertools import chain

from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.sample import Sample
from isoem.workers import Workers

ENOUGH_FRAGMENTS = 400_000  # that fit a target; they give the mean length to a tenth of a base
_MOST_ENTRIES = 6_000_000  # bounds the memory where each fragment fits very many targets


def take_training_sample(sample: Sample, workers: Workers) -> list[Compatibilities]:
    """Sweep the first batches, until there are enough fragments. The result is the same at any thread count."""
    swept = workers.map_sparingly(
        lambda batch: _until_enough(sample.sweep_batch(batch).parts), sample.partitions.batches()
    )
    return _until_enough(chain.from_iterable(swept))


def _until_enough(parts: Iterable[Compatibilities]) -> list[Compatibilities]:
    """The first parts, up to a limit."""
    kept = []
    n_fragments = 0
    n_entries = 0
    for part in parts:
        kept.append(part)
        n_fragments += len(part.fragment)
        n_entries += len(part.entries)
        if n_fragments >= ENOUGH_FRAGMENTS or n_entries >= _MOST_ENTRIES:
            break
    return kept
