"""The repeats of `--repeats`, on the chromosomes and on the targets.

`reads/filters.py` drops a read with too many bases in repeats. The `RepeatMask` here lets each target's effective
length lose the fragments that would be dropped.
"""

from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.annotation.repeats import Repeats
from isoem.formats.annotation.transcripts import MINUS, merge_intervals
from isoem.formats.io.names import match_chromosomes
from isoem.rnaseq.reference.targets import Targets
from isoem.runtime.arrays import bounds_of, counted_from, row_of_each

_STRIDE = 2**32  # between the sequences when they are laid on one line; no sequence is so long


class Intervals(NamedTuple):
    """Intervals that do not overlap, in order, on many sequences."""

    bounds: np.ndarray  # per sequence
    start: np.ndarray  # per interval, as are the rest
    end: np.ndarray
    start_on_line: np.ndarray
    bases_before: np.ndarray  # in all earlier intervals

    def bases_within(self, sequence: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """For each of the given stretches, its bases that lie in intervals."""
        if not len(self.start):
            return np.zeros(len(start), int)
        return self._bases_upto(sequence, end) - self._bases_upto(sequence, start)

    def _bases_upto(self, sequence: np.ndarray, position: np.ndarray) -> np.ndarray:
        """The bases in intervals before a position, those of earlier sequences included."""
        place = sequence.astype(np.int64) * _STRIDE + position
        last = np.maximum(np.searchsorted(self.start_on_line, place) - 1, 0)
        into_last = np.maximum(place - self.start_on_line[last], 0)
        return np.minimum(self.bases_before[last] + into_last, self.bases_before[last + 1])


class RepeatMask(NamedTuple):
    """The repeats on the targets, and what reads the library would give there."""

    repeats: Intervals  # by target, counted from its 5' end
    threshold: int  # the most bases in repeats that a read may have
    read_length: int
    paired_share: float  # of the fragments
    sense_share: float  # of the single reads, which then lie at their fragment's 5' end


def intervals_of(sequence: np.ndarray, start: np.ndarray, end: np.ndarray, n_sequences: int) -> Intervals:
    """The union of the given intervals."""
    sequence, start, end = merge_intervals(sequence, start, end)
    return Intervals(
        bounds=bounds_of(np.bincount(sequence, minlength=n_sequences)),
        start=start,
        end=end,
        start_on_line=sequence.astype(np.int64) * _STRIDE + start,
        bases_before=bounds_of(end - start),
    )


def repeats_on_chromosomes(repeats: Repeats, chromosomes: list[str]) -> Intervals:
    """A file's repeats, by the annotation's chromosome numbers."""
    found = match_chromosomes(repeats.chromosomes, chromosomes)
    if not (found >= 0).any():
        raise IsoemError(
            f"{repeats.source}: no repeat lies on a sequence of the annotation ({examples(repeats.chromosomes)} "
            f"against {examples(chromosomes)}). Use the repeats of the same assembly."
        )
    chromosome = found[repeats.chromosome]
    kept = chromosome >= 0
    return intervals_of(chromosome[kept], repeats.start[kept], repeats.end[kept], len(chromosomes))


def repeats_on_targets(repeats: Intervals, targets: Targets) -> Intervals:
    """The parts of the chromosomes' repeats that lie in exons, by target and counted from its 5' end."""
    origin = targets.table["chromosome"][targets.exons["target"]].astype(np.int64) * _STRIDE
    end_on_line = repeats.start_on_line + (repeats.end - repeats.start)
    first_repeat = np.searchsorted(end_on_line, origin + targets.exons["start"], "right")
    bounds = bounds_of(np.searchsorted(repeats.start_on_line, origin + targets.exons["end"]) - first_repeat)

    # From here on, arrays have one value for each overlap of a repeat with an exon.
    exon_number = row_of_each(bounds)
    repeat = counted_from(first_repeat, bounds)
    exon = targets.exons[exon_number]
    left = np.maximum(repeats.start[repeat], exon["start"]) - exon["start"] + exon["offset"]
    right = np.minimum(repeats.end[repeat], exon["end"]) - exon["start"] + exon["offset"]
    is_minus = targets.table["strand"][exon["target"]] == MINUS
    length = targets.table["length"][exon["target"]]
    start = np.where(is_minus, length - right, left)
    end = np.where(is_minus, length - left, right)
    return intervals_of(exon["target"], start, end, len(targets.table))
