"""What long reads need of a record beyond its blocks: a score, and its gaps beside introns. A step of the decoder.

Aligners' own scores differ in scale, and some give none, so the score is worked out here, in bases: those that match,
less penalties for errors. Clipped bases add nothing, so two alignments of a read compare over all of its bases.

A record that is not flagged as paired has no use for the row's `link` and `rank`. Its score goes into the first, and
its longest insertion into the second.
"""

import numpy as np

from isoem.formats import bam_fields as bam
from isoem.formats.bam_cigar import is_intron
from isoem.formats.rows import GAINED
from isoem.jit import inline

# The penalties are minimap2's for noisy reads, in units of one matching base.
MISMATCH_PENALTY = 3  # with the match that is lost
_GAP_OPEN = 2  # and 1 a base
_LONG_GAP_OPEN = 12  # and half a base, if that is less

SCORE_ORIGIN = -2  # `link` is this minus the score, so it is below any link of mates, and below their -1 for none
_HIGHEST_SCORE = 2**30
_LONGEST_INSERTION = 2**15 - 1
# Aligners prefer some splice sites to others, and skip small exons. The read then has too many or too few bases beside
# the junction, which shows what really happened. Gaps count for that within these many aligned bases of it.
_BESIDE_INTRON = 10
_LONG_GAP_BESIDE_INTRON = 25  # for a gap too long to be an ordinary error
_LONG_GAP = 6  # bases


@inline
def add_score(
    data: np.ndarray, record: bam.Record, n_aligned: int, n_mismatches: int, row: np.void, introns: np.ndarray
) -> int:
    """Set a single read's score and longest insertion, and what its `introns` gained. Returns its number of gaps.

    `n_mismatches` is negative if it is unknown. The aligner's score is then used, if it gave one.
    """
    score = n_aligned - MISMATCH_PENALTY * max(n_mismatches, 0)
    n_gaps = 0
    longest_insertion = 0
    intron = -1
    has_left_intron = False  # whether the CIGAR has moved along the reference since the last one, or since its start
    for i in range(record.n_operations if row["gaps"] else 0):
        operation, size = bam.operation_at(data, record, i)
        if operation == bam.INSERTION or operation == bam.DELETION:
            n_gaps += 1
            score -= min(_GAP_OPEN + size, _LONG_GAP_OPEN + size // 2)
            longest_insertion = max(longest_insertion, size * (operation == bam.INSERTION))
        if not is_intron(operation, size):
            has_left_intron |= size > 0 and (bam.is_aligned(operation) or operation == bam.DELETION)
        elif size and has_left_intron and intron + 1 < row["n_introns"]:  # as `read_cigar` counts them
            intron += 1
            introns[intron, GAINED] = _gained(data, record, i, -1) + _gained(data, record, i, 1)
            has_left_intron = False

    if n_mismatches < 0 and record.tags.score != bam.ABSENT:
        score = record.tags.score
    row["link"] = SCORE_ORIGIN - min(max(score, 0), _HIGHEST_SCORE)
    row["rank"] = min(longest_insertion, _LONGEST_INSERTION)
    return n_gaps


@inline
def _gained(data: np.ndarray, record: bam.Record, at: int, step: int) -> int:
    """The bases inserted less those deleted on one side of the intron that is CIGAR operation `at`."""
    gained = 0
    distance = 0
    at += step
    while 0 <= at < record.n_operations and distance <= _LONG_GAP_BESIDE_INTRON:
        operation, size = bam.operation_at(data, record, at)
        if is_intron(operation, size):
            break
        if bam.is_aligned(operation):
            distance += size
        elif distance <= _BESIDE_INTRON or size >= _LONG_GAP:
            gained += size * (operation == bam.INSERTION) - size * (operation == bam.DELETION)
        at += step
    return gained
