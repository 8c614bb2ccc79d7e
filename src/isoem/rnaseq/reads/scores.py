"""The costs of a long read's placements, from their scores (`bam_scores.py`), in the place of `quality.py`'s.

A placement that is clearly worse than the read's best is dropped, even if the best then fits no isoform. Otherwise a
read of an unknown isoform would go to a pseudogene, or to a short isoform that matches a part of it.
"""

import numpy as np

from isoem.formats.alignments.bam_cigar import INTRON_DELETION
from isoem.formats.alignments.bam_scores import SCORE_ORIGIN
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reads.fragments import Fragments
from isoem.runtime.arrays import run_starts

NATS_PER_BASE = 0.7  # of score; about half of what errors imply, since an aligner's choices add noise of their own
_CLEARLY_WORSE = 60  # bases of score below the best: an exon's worth


def scores_of(rows: np.ndarray) -> np.ndarray:
    """Each row's score. A record that is flagged as paired has none, and gets 0."""
    return np.maximum(SCORE_ORIGIN - rows["link"].astype(np.int64), 0)


def by_score(fragments: Fragments, on_transcripts: bool) -> Fragments:
    """The fragments with the placements that are good enough, each at its cost. Fates are updated in place."""
    placements = fragments.placements
    if not len(placements):
        return fragments
    row = placements["first"]
    score = scores_of(fragments.rows)[row]
    is_first = run_starts(placements["fragment"])
    shortfall = np.maximum.reduceat(score, np.flatnonzero(is_first))[np.cumsum(is_first) - 1] - score
    placements["cost"] = NATS_PER_BASE * shortfall
    is_kept = shortfall < _CLEARLY_WORSE
    if on_transcripts:  # there a long insertion is an exon that the transcript lacks
        is_kept &= (fragments.rows["rank"][row] < INTRON_DELETION) | (score == 0)
        fragments.fates[placements["fragment"][~is_kept]] = fates.NO_FITTING_ISOFORM
    return fragments._replace(placements=placements[is_kept])
