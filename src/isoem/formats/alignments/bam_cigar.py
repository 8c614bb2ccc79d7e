"""From a BAM record's CIGAR to its row's start, end, introns, clips and gaps. A step of the decoder, `bam_records`."""

from typing import NamedTuple

import numpy as np

from isoem.formats.alignments import bam_fields as bam
from isoem.formats.alignments import rows
from isoem.formats.alignments.bam_status import BAD_CIGAR, MAX_INTRONS, OK, TOO_FAR, TOO_MANY_INTRONS
from isoem.formats.annotation.transcripts import MAX_COORDINATE
from isoem.runtime.bits import wide
from isoem.runtime.jit import inline

INTRON_DELETION = 40  # bases from which a deletion is an intron, as BBMap writes them
_MOST_GAPS = 255  # the most that a row's `gaps` holds
_LONGEST_CLIP = 2**16 - 1  # bases: the most that a row's clips hold
_MOST_GAINED = 2**15  # bases; far more than any fit allows


# A gap's penalty in a long read's score (`bam_scores.py`) is minimap2's for noisy reads, in units of one matching base.
_GAP_OPEN = 2  # and 1 a base
_LONG_GAP_OPEN = 12  # and half a base, if that is less

# Aligners prefer some splice sites to others, and skip small exons. The read then has too many or too few bases beside
# the junction, which shows what really happened. Gaps count for that within these many aligned bases of it.
_BESIDE_INTRON = 10
_LONG_GAP_BESIDE_INTRON = 25  # for a gap too long to be an ordinary error
_LONG_GAP = 6  # bases


class Cigar(NamedTuple):
    """What a CIGAR holds beyond the row's fields."""

    status: int
    n_aligned: int
    gap_bases: int  # inserted and deleted
    n_gaps: int
    gap_penalty: int
    longest_insertion: int


@inline
def read_cigar(
    data: np.ndarray, record: bam.Record, is_single: bool, row: np.void, introns: np.ndarray, first_intron: int
) -> Cigar:
    """Fill in the row from the CIGAR.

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
    gap_penalty = 0
    longest_insertion = 0
    left_clip = 0
    right_clip = 0
    for i in range(record.n_operations):
        operation, size = bam.operation_at(data, record, i)
        if bam.is_aligned(operation):
            position += size
            n_aligned += size
            n_read_bases += size
            right_clip = 0  # only clips after the last aligned base count
        elif (operation == bam.INSERTION) | ((operation == bam.DELETION) & (size < INTRON_DELETION)):
            inserted = size * (operation == bam.INSERTION)  # with no branch, since errors are either kind at random
            n_read_bases += inserted
            position += size - inserted
            n_gaps += 1
            gap_bases += size
            gap_penalty += _gap_penalty(size)
            longest_insertion = max(longest_insertion, inserted)
        elif _is_intron(operation, size):
            if size == 0:
                continue
            if operation == bam.DELETION:
                gap_bases += size  # the NM tag counts these, however many
                gap_penalty += _gap_penalty(size)
            if position > block_start:
                introns[first_intron + n_introns, 0] = position
                introns[first_intron + n_introns, rows.GAINED] = _gained(data, record, i) if is_single else 0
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
        elif operation != bam.PADDING:
            return _unaligned(BAD_CIGAR)

    if record.n_bases and record.n_operations and n_read_bases != record.n_bases:
        return _unaligned(BAD_CIGAR)
    if position > MAX_COORDINATE:
        return _unaligned(TOO_FAR)
    if n_introns > MAX_INTRONS:
        return _unaligned(TOO_MANY_INTRONS)
    if not n_aligned:
        row["flags"] |= rows.UNMAPPED
        return _unaligned(OK)

    if position == block_start:  # the CIGAR ends in an intron
        n_introns -= 1
        position = introns[first_intron + n_introns, 0]
    row["start"] = start
    row["end"] = position
    row["n_introns"] = n_introns
    row["gaps"] = min(n_gaps, _MOST_GAPS)
    row["left_clip"] = min(left_clip, _LONGEST_CLIP)
    row["right_clip"] = min(right_clip, _LONGEST_CLIP)
    return Cigar(OK, n_aligned, gap_bases, n_gaps, gap_penalty, longest_insertion)


@inline
def _unaligned(status: int) -> Cigar:
    return Cigar(status, 0, 0, 0, 0, 0)


@inline
def _is_intron(operation: int, size: int) -> bool:
    return operation == bam.SKIP or (operation == bam.DELETION and size >= INTRON_DELETION)


@inline
def _gap_penalty(size: int) -> int:
    return min(_GAP_OPEN + size, _LONG_GAP_OPEN + size // 2)


@inline
def _gained(data: np.ndarray, record: bam.Record, intron: int) -> int:
    """The bases inserted less those deleted beside the intron that is this CIGAR operation."""
    gained = 0
    for step in (-1, 1):
        distance = 0
        at = intron + step
        while 0 <= at < record.n_operations and distance <= _LONG_GAP_BESIDE_INTRON:
            operation, size = bam.operation_at(data, record, at)
            if _is_intron(operation, size):
                break
            if bam.is_aligned(operation):
                distance += size
            elif distance <= _BESIDE_INTRON or size >= _LONG_GAP:
                gained += size * (operation == bam.INSERTION) - size * (operation == bam.DELETION)
            at += step
    return max(-_MOST_GAINED, min(gained, _MOST_GAINED))
