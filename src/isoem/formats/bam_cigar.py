"""From a BAM record's CIGAR to its row's start, end, introns, clips and gaps. A step of the decoder, `bam_records`."""

import numpy as np

from isoem.bits import wide
from isoem.formats import bam_fields as bam
from isoem.formats import rows
from isoem.formats.annotation import MAX_COORDINATE
from isoem.formats.bam_status import BAD_CIGAR, MAX_INTRONS, OK, TOO_FAR, TOO_MANY_INTRONS
from isoem.jit import inline

INTRON_DELETION = 40  # bases from which a deletion is an intron, as BBMap writes them
_MOST_GAPS = 255  # the most that a row's `gaps` holds
_LONGEST_CLIP = 2**16 - 1  # bases: the most that a row's clips hold


@inline
def is_intron(operation: int, size: int) -> bool:
    return operation == bam.SKIP or (operation == bam.DELETION and size >= INTRON_DELETION)


@inline
def read_cigar(
    data: np.ndarray, record: bam.Record, row: np.void, introns: np.ndarray, first_intron: int
) -> tuple[int, int, int]:
    """Fill in the row from the CIGAR. Returns a status, the aligned bases, and the inserted and deleted bases.

    `row["start"]` must hold the record's position. The introns are written from `introns[first_intron]` on, zero-based
    and half-open. Introns with no reference base between them become one, and those at either end are dropped. A record
    with no aligned base is flagged as unmapped.
    """
    start = wide(row["start"])
    position = start  # on the reference
    block_start = start  # where the stretch since the last intron began
    n_introns = 0
    n_aligned = 0
    n_read_bases = 0  # those that the record should hold: aligned, inserted or soft-clipped
    n_gaps = 0
    gap_bases = 0
    left_clip = 0
    right_clip = 0
    for i in range(record.n_operations):
        operation, size = bam.operation_at(data, record, i)
        if bam.is_aligned(operation):
            position += size
            n_aligned += size
            n_read_bases += size
            right_clip = 0  # only clips after the last aligned base count
        elif is_intron(operation, size):
            if size == 0:
                continue
            gap_bases += size if operation == bam.DELETION else 0  # the NM tag counts these, however many
            if position > block_start:
                introns[first_intron + n_introns, 0] = position
                introns[first_intron + n_introns, rows.GAINED] = 0
                n_introns += 1
            position += size
            block_start = position
            if n_introns == 0:  # the CIGAR begins with an intron
                start = position
            else:
                introns[first_intron + n_introns - 1, 1] = position
        elif operation == bam.SOFT_CLIP or operation == bam.HARD_CLIP:
            n_read_bases += size if operation == bam.SOFT_CLIP else 0
            if n_aligned:
                right_clip += size
            else:
                left_clip += size
        elif operation == bam.INSERTION or operation == bam.DELETION:
            if operation == bam.INSERTION:
                n_read_bases += size
            else:
                position += size
            n_gaps += 1
            gap_bases += size
        elif operation != bam.PADDING:
            return BAD_CIGAR, 0, 0

    if record.n_bases and record.n_operations and n_read_bases != record.n_bases:
        return BAD_CIGAR, 0, 0
    if position > MAX_COORDINATE:
        return TOO_FAR, 0, 0
    if n_introns > MAX_INTRONS:
        return TOO_MANY_INTRONS, 0, 0
    if not n_aligned:
        row["flags"] |= rows.UNMAPPED
        return OK, 0, 0

    if position == block_start:  # the CIGAR ends in an intron
        n_introns -= 1
        position = introns[first_intron + n_introns, 0]
    row["start"] = start
    row["end"] = position
    row["n_introns"] = n_introns
    row["gaps"] = min(n_gaps, _MOST_GAPS)
    row["left_clip"] = min(left_clip, _LONGEST_CLIP)
    row["right_clip"] = min(right_clip, _LONGEST_CLIP)
    return OK, n_aligned, gap_bases
