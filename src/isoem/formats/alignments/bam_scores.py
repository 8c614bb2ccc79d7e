"""The score by which a long read's alignments are compared. A step of the decoder, `bam_records`.

Aligners' own scores differ in scale, and some give none, so the score is worked out here, in bases: those that match,
less penalties for errors. Clipped bases add nothing, so two alignments of a read compare over all of its bases.

A record that is not flagged as paired has no use for the row's `link` and `rank`. Its score goes into the first, and
its longest insertion into the second.
"""

import numpy as np

from isoem.formats.alignments import bam_fields as bam
from isoem.formats.alignments.bam_cigar import Cigar
from isoem.runtime.jit import inline

MISMATCH_PENALTY = 3  # with the match that is lost; minimap2's for noisy reads, in units of one matching base
SCORE_ORIGIN = -2  # `link` is this minus the score, so it is below any link of mates, and below their -1 for none
_HIGHEST_SCORE = 2**30  # more than the bases of any record
_LONGEST_INSERTION = 2**15 - 1  # what `rank` holds; a longer one is no more of a fit


@inline
def add_score(cigar: Cigar, n_mismatches: int, tags: bam.Tags, row: np.void) -> None:
    """Set a single read's score and longest insertion.

    `n_mismatches` is negative if it is unknown. The aligner's score is then used, if it gave one.
    """
    score = cigar.n_aligned - MISMATCH_PENALTY * max(n_mismatches, 0) - cigar.gap_penalty
    if n_mismatches < 0 and tags.score != bam.ABSENT:
        score = tags.score
    row["link"] = SCORE_ORIGIN - min(max(score, 0), _HIGHEST_SCORE)
    row["rank"] = min(cigar.longest_insertion, _LONGEST_INSERTION)
