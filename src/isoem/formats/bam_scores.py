"""What long reads need of a record beyond its blocks: a score, and its largest insertion. A step of the decoder.

Aligners' own scores differ in scale, and some give none, so the score is worked out here, in bases: those that match,
less penalties for errors. Clipped bases add nothing, so two alignments of a read compare over all of its bases.

A record that is not flagged as paired has no use for the row's `link` and `rank`, and these two values go there.
"""

import numpy as np

from isoem.formats import bam_fields as bam
from isoem.formats.bam_cigar import INTRON_DELETION
from isoem.jit import inline

# The penalties are minimap2's for noisy reads, in units of one matching base.
MISMATCH_PENALTY = 3  # with the match that is lost
_GAP_OPEN = 2  # and 1 a base
_LONG_GAP_OPEN = 12  # and half a base, if that is less

SCORE_ORIGIN = -2  # `link` is this minus the score, so it is below any link of mates, and below their -1 for none
_HIGHEST_SCORE = 2**30
SIZE_BITS = 8  # `rank` has the insertion's size in its low bits, and the number of the intron beside it in the others
LARGEST_SIZE = (1 << SIZE_BITS) - 1  # a larger insertion is no more of a fit
_NO_INTRON = 255
_LEAST_INSERTION = 3  # bases; shorter ones are ordinary errors
_BESIDE_INTRON = 25  # bases from a junction, within which an insertion may be an exon that the aligner missed


@inline
def add_score(
    data: np.ndarray, record: bam.Record, n_aligned: int, n_mismatches: int, has_gaps: bool, row: np.void
) -> int:
    """Set the score and the insertion of a single read's row. Returns its number of gaps.

    `n_mismatches` is negative if it is unknown. The aligner's score is then used, if it gave one.
    """
    n_gaps = 0
    penalty = 0
    insertion = 0
    if has_gaps:
        n_gaps, penalty, insertion = _gaps(data, record)
    score = n_aligned - MISMATCH_PENALTY * max(n_mismatches, 0) - penalty
    if n_mismatches < 0 and record.tags.score != bam.ABSENT:
        score = record.tags.score
    row["link"] = SCORE_ORIGIN - min(max(score, 0), _HIGHEST_SCORE)
    row["rank"] = insertion
    return n_gaps


@inline
def inserted_at(row: np.void, intron: int) -> int:
    """The bases inserted beside this intron of the row, if they are its largest such insertion; or else 0."""
    is_there = row["link"] <= SCORE_ORIGIN and row["rank"] >> SIZE_BITS == intron and intron != _NO_INTRON
    return row["rank"] & LARGEST_SIZE if is_there else 0


@inline
def _gaps(data: np.ndarray, record: bam.Record) -> tuple[int, int, int]:
    """The number of gaps, their penalty, and the `rank` that holds the largest insertion.

    In a spliced record only insertions beside an intron count, and those beside one intron add up.
    """
    n_gaps = 0
    penalty = 0
    longest = 0  # anywhere
    most_beside = 0
    intron_with_most = _NO_INTRON
    n_introns = 0
    is_spliced = False
    beside_last = 0  # inserted beside the last intron
    since_intron = 0  # aligned bases
    recent = 0  # inserted within reach of an intron that might come now
    since_insertion = 0
    for i in range(record.n_operations):
        operation, size = bam.operation_at(data, record, i)
        if bam.is_aligned(operation):
            since_intron += size
            since_insertion += size
        elif operation == bam.INSERTION or operation == bam.DELETION:
            n_gaps += 1
            penalty += min(_GAP_OPEN + size, _LONG_GAP_OPEN + size // 2)

        if operation == bam.INSERTION and size >= _LEAST_INSERTION:
            longest = max(longest, size)
            if n_introns and since_intron <= _BESIDE_INTRON:
                beside_last += size
            else:
                recent = size + recent * (since_insertion <= _BESIDE_INTRON)
                since_insertion = 0
        elif operation == bam.SKIP or (operation == bam.DELETION and size >= INTRON_DELETION):
            is_spliced |= operation == bam.SKIP
            if since_intron:  # or else it joins the intron before, as in `read_cigar`
                n_introns += 1
                beside_last = recent * (since_insertion <= _BESIDE_INTRON)
                recent = 0
                since_intron = 0
        if beside_last > most_beside:
            most_beside = beside_last
            intron_with_most = min(n_introns - 1, _NO_INTRON)
    if is_spliced:
        return n_gaps, penalty, intron_with_most << SIZE_BITS | min(most_beside, LARGEST_SIZE)
    return n_gaps, penalty, _NO_INTRON << SIZE_BITS | min(longest, LARGEST_SIZE)
