"""A row as the rules of fit see it: aligned blocks on the genome, with a core that must lie in the target's exons."""

from typing import NamedTuple

import numpy as np

from isoem.formats.alignments.rows import EDGE_BASES
from isoem.rnaseq.reads.fragments import Fragments
from isoem.runtime.bits import wide
from isoem.runtime.jit import inline


class Geometry(NamedTuple):
    """How a sample's reads lie on their fragments."""

    mates_on_one_strand: bool = False  # and not facing each other
    most_stray: int = EDGE_BASES  # at each end of a short read; 0 where the aligner has tried each isoform itself
    with_clips: bool = True  # whether a short read's clipped bases count as part of its fragment
    # For long reads (see model/junction_offsets.py).
    offset_costs: np.ndarray = np.zeros(1)  # nats, by the bases that a splice site is off; past the last it is no fit
    gain_costs: np.ndarray = np.zeros(1)  # nats, by the bases that a read gains at a junction; 0 is in the middle
    longest_clip: int = 1 << 16  # bases, where the target goes on too; any, unless the reads are on transcripts


class Read(NamedTuple):
    """A row's aligned blocks, which lie between its introns and are numbered from 0. Positions are on the genome."""

    start: int
    end: int
    first_intron: int  # in the batch's introns
    last_block: int  # also its number of introns
    size: int  # bases in all blocks
    margin: int  # bases at each end that are outside the core
    core_start: int
    core_first_block: int
    core_end: int
    core_last_block: int


@inline
def whole_read(fragments: Fragments, index: int) -> Read:
    """A row's blocks, with all of it for a core."""
    row = fragments.rows[index]
    first_intron = fragments.intron_bounds[index]
    last_block = fragments.intron_bounds[index + 1] - first_intron
    start = wide(row["start"])
    end = wide(row["end"])
    size = end - start
    for intron in range(first_intron, first_intron + last_block):
        size -= fragments.introns[intron, 1] - fragments.introns[intron, 0]
    return Read(start, end, first_intron, last_block, size, 0, start, 0, end, last_block)


@inline
def with_core(read: Read, margin: int, start: int, first_block: int, end: int, last_block: int) -> Read:
    """The same read with another core."""
    return Read(
        read.start, read.end, read.first_intron, read.last_block, read.size, margin, start, first_block, end, last_block
    )


@inline
def block_start(read: Read, introns: np.ndarray, block: int) -> int:
    return introns[read.first_intron + block - 1, 1] if block else read.start


@inline
def block_end(read: Read, introns: np.ndarray, block: int) -> int:
    return introns[read.first_intron + block, 0] if block < read.last_block else read.end


@inline
def block_size(read: Read, introns: np.ndarray, block: int) -> int:
    return block_end(read, introns, block) - block_start(read, introns, block)
