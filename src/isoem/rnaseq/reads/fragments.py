"""`Fragments`: a batch of reads grouped by name, as `grouping.py` makes it and the line sweep takes it."""

from typing import NamedTuple

import numpy as np

from isoem.formats.alignments import rows as flags
from isoem.runtime.bits import PREFETCH_AHEAD, mix, prefetch, wide
from isoem.runtime.jit import inline

NO_MATE = -1
PLACEMENT = np.dtype(
    [
        ("fragment", "i4"),
        ("first", "i4"),  # the row of read 1, or of a read that stands alone
        ("second", "i4"),  # the row of read 2, or NO_MATE
        ("cost", "f4"),  # -log Q in nats (see quality.py); 0 if the fragment has no other placement
    ]
)


class Fragments(NamedTuple):
    """A batch of fragments, numbered in the order of their names' hashes."""

    rows: np.ndarray  # ROW
    introns: np.ndarray  # row after row, as in `Rows`
    intron_bounds: np.ndarray  # per row
    placements: np.ndarray  # PLACEMENT, fragment after fragment
    fates: np.ndarray  # per fragment; later steps raise them in place
    name_anomalies: np.ndarray  # the number of fragments of each kind in name_anomalies.py
    labels: np.ndarray  # LABEL per fragment; empty if the rows have none

    @property
    def wells(self) -> np.ndarray:
        """Per fragment; 0 where there are none."""
        return self.labels["well"] if len(self.labels) else np.zeros(len(self.fates), np.int32)


@inline
def alignment_hash(fragments: Fragments, index: int) -> int:
    """A hash of where and how a row aligns: its contig, strand, mate number, ends and introns."""
    row = fragments.rows[index]
    strand_and_mate = row["flags"] & (flags.REVERSE | flags.SECOND_MATE)
    state = mix(0, np.int64(row["contig"]) << 2 | strand_and_mate)
    state = mix(state, np.int64(row["start"]) << 32 | row["end"])
    for intron in range(fragments.intron_bounds[index], fragments.intron_bounds[index + 1]):
        state = mix(state, np.int64(fragments.introns[intron, 0]) << 32 | fragments.introns[intron, 1])
    return state


@inline
def direction_of(fragments: Fragments, placement: np.void) -> int:
    """1 if the placement's first row lies on the genome's plus strand, and else -1."""
    return -1 if fragments.rows[placement["first"]]["flags"] & flags.REVERSE else 1


@inline
def outer_ends(fragments: Fragments, placement: np.void) -> tuple[int, int]:
    """Where on the genome a pair's first and second row begin to be read, or where a single read begins and ends."""
    row = fragments.rows[placement["first"]]
    is_reverse = row["flags"] & flags.REVERSE != 0
    first_end = wide(row["end"] if is_reverse else row["start"])
    if placement["second"] == NO_MATE:
        return first_end, wide(row["start"] if is_reverse else row["end"])
    mate = fragments.rows[placement["second"]]
    return first_end, wide(mate["end"] if mate["flags"] & flags.REVERSE else mate["start"])


@inline
def prefetch_row(fragments: Fragments, index: int) -> None:
    """Start to bring a row into the cache. Kernels visit rows out of order, and would otherwise wait for each."""
    prefetch(fragments.rows, index)
    prefetch(fragments.rows, index + 1)  # a row may end in the next cache line
    prefetch(fragments.intron_bounds, index)


@inline
def prefetch_placements(fragments: Fragments, order: np.ndarray, step: int) -> None:
    """Prefetch for a loop over placements in the given order. Each stage needs what the one before it fetched."""
    last = len(order) - 1
    prefetch(fragments.placements, order[min(step + 3 * PREFETCH_AHEAD, last)])
    later = fragments.placements[order[min(step + 2 * PREFETCH_AHEAD, last)]]
    prefetch_row(fragments, later["first"])
    prefetch_row(fragments, later["second"])
    sooner = fragments.placements[order[min(step + PREFETCH_AHEAD, last)]]
    prefetch(fragments.introns, fragments.intron_bounds[sooner["first"]])
    prefetch(fragments.introns, fragments.intron_bounds[sooner["second"]])
