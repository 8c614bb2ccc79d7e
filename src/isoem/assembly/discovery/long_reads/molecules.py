"""Long reads as discovery sees them. All are on track 0, since cDNA is read in either direction."""

from typing import NamedTuple

import numpy as np

from isoem.formats.alignments.rows import GAINED, REVERSE
from isoem.rnaseq.evidence.intervals import TRACK
from isoem.rnaseq.reads.fragments import Fragments
from isoem.runtime.arrays import row_of_each, take_rows

_CLEAR_LEAD = 3.0  # nats over any other placement; a read of two copies of a gene says nothing of either


class Molecules(NamedTuple):
    """Some reads. Coordinates are places."""

    start: np.ndarray  # per read, as are the next two
    end: np.ndarray
    direction: np.ndarray  # 1 if it is read along the plus strand, and else -1
    bounds: np.ndarray  # of each read's introns
    intron_start: np.ndarray  # per intron, as are the next two
    intron_end: np.ndarray
    gained: np.ndarray  # the bases inserted beside it, less those deleted

    def outer_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Per intron, the bases from its read's start to it, and from it to its read's end."""
        read = row_of_each(self.bounds)
        return self.intron_start - self.start[read], self.end[read] - self.intron_end


def is_clearly_best(placements: np.ndarray) -> np.ndarray:
    """Whether each placement is the only good one of its read."""
    is_good = placements["cost"] < _CLEAR_LEAD
    return is_good & (np.bincount(placements["fragment"], is_good) == 1)[placements["fragment"]]


def molecules_of(fragments: Fragments, chromosome_of: np.ndarray) -> Molecules:
    """Those of a chunk's reads that have one best placement."""
    row = fragments.placements["first"][is_clearly_best(fragments.placements)]
    chromosome = np.append(chromosome_of, -1)[fragments.rows["contig"][row]].astype(np.int64)
    row = row[chromosome >= 0]
    origin = 2 * TRACK * chromosome[chromosome >= 0]
    rows = fragments.rows[row]
    bounds, own = take_rows(fragments.intron_bounds, row)
    introns = fragments.introns[own]
    intron_origin = origin[row_of_each(bounds)]
    return Molecules(
        start=origin + rows["start"],
        end=origin + rows["end"],
        direction=np.where(rows["flags"] & REVERSE, -1, 1),
        bounds=bounds,
        intron_start=intron_origin + introns[:, 0],
        intron_end=intron_origin + introns[:, 1],
        gained=introns[:, GAINED].astype(np.int64),
    )
