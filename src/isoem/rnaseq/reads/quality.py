"""Q, the factor of a fragment's weight that says how well its bases match where it is placed.

It is held as a cost: -log Q, in nats. Only differences between one fragment's costs matter.
"""

import numpy as np

from isoem.formats.alignments import rows as flags
from isoem.formats.alignments.mismatches import mismatch_cost
from isoem.formats.alignments.rows import COST_UNIT
from isoem.runtime.jit import inline

TYPICAL_MISMATCH = float(mismatch_cost(25))  # where base qualities are missing, a middling Phred score stands in
UNKNOWN_BASE = float(np.log(4))  # a base that is compared with nothing matches one time in four
_GAP = 8.0  # an insertion or deletion of any length: a little less likely than a typical mismatch
_SCORE_POINT = 1.5  # of the aligner's score; a mismatch costs 2 points in STAR and up to 6 in HISAT2 and Bowtie 2


@inline
def alignment_cost(row: np.void, shared_flags: int) -> float:
    """-log Q of one row.

    `shared_flags` are those that all the fragment's rows have. The best kind of evidence among them is used, so that a
    row never wins for lack of data.
    """
    if shared_flags & flags.HAS_SCORE and not shared_flags & flags.HAS_MISMATCHES:
        return -_SCORE_POINT * row["score"]
    cost = _GAP * row["gaps"] + _clip_cost(row["left_clip"]) + _clip_cost(row["right_clip"])
    if shared_flags & flags.HAS_QUALITIES:
        return cost + COST_UNIT * row["mismatch_cost"]
    if shared_flags & flags.HAS_MISMATCHES:
        return cost + TYPICAL_MISMATCH * row["mismatches"]
    return cost


@inline
def _clip_cost(size: int) -> float:
    """The cost of clipped bases. An aligner clips at a mismatch, and the bases beyond it go unexplained."""
    return TYPICAL_MISMATCH + UNKNOWN_BASE * (size - 1) if size else 0.0
