"""The library's strandedness: which strand of its transcript read 1 comes from. It is the factor O of a weight."""

from typing import NamedTuple

import numpy as np

from isoem.log import Log
from isoem.rnaseq.compatibility.compatibilities import ANTISENSE, SENSE, Compatibilities

ALLOWED_SIDES = {"unstranded": SENSE | ANTISENSE, "forward": SENSE, "reverse": ANTISENSE}
SENSE_SHARE = {"unstranded": 0.5, "forward": 1.0, "reverse": 0.0}  # of the fragments, in which read 1 is sense
STRANDED_SHARE = 0.8  # of fragments on one side, from which a library counts as stranded; good ones have over 0.95
FEWEST_FRAGMENTS = 10  # to tell from; by chance 10 unstranded fragments agree once in 500 times
_LOPSIDED_SHARE = 0.65  # from which an unstranded library is suspect: halfway from even to stranded
_STANDARD_DEVIATIONS = 3  # by which a lopsided count must also differ from half
_ENOUGH_TO_OBJECT = 50  # fragments, from which a library that looks unstranded contradicts a stated strand


class Strandedness(NamedTuple):
    """The `library` of run.json."""

    type: str  # the one in use: unstranded, forward or reverse
    detected: str
    sense: int  # fragments of the training sample whose read 1 is sense on every isoform that they fit
    antisense: int


def detect_strandedness(sample: list[Compatibilities], n_isoforms: int, stated: str | None, log: Log) -> Strandedness:
    """The strandedness that the training sample shows. A `stated` one is used, with a warning if they disagree."""
    sense, antisense = _count_sides(sample, n_isoforms)
    total = sense + antisense
    larger = max(sense, antisense)
    is_beyond_chance = larger - total / 2 > _STANDARD_DEVIATIONS * np.sqrt(total) / 2
    is_lopsided = larger > _LOPSIDED_SHARE * total and is_beyond_chance
    is_stranded = is_lopsided and larger >= STRANDED_SHARE * total
    detected = "unstranded"
    if is_stranded:
        detected = "forward" if sense > antisense else "reverse"

    evidence = f"read 1 is sense in {sense / max(total, 1):.1%} of {total:,} fragments"
    if stated and stated != detected and (is_stranded or total >= _ENOUGH_TO_OBJECT):
        log.warn(f"The library type was given as {stated}, but the reads look {detected}: {evidence}. Using {stated}.")
    elif not stated and is_lopsided and not is_stranded:
        log.warn(f"The library is neither clearly stranded nor unstranded: {evidence}. Using both strands.")
    elif not stated and 0 < total < FEWEST_FRAGMENTS:
        log.note("Too few fragments to tell the library type; using both strands. To set it, give --library.")
    return Strandedness(stated or detected, detected, sense, antisense)


def _count_sides(sample: list[Compatibilities], n_isoforms: int) -> tuple[int, int]:
    """The fragments that are only sense, and only antisense, on the isoforms that they fit.

    Pre-mRNAs are left out, since DNA and unknown genes in introns blur the strands.
    """
    counts = np.zeros((SENSE | ANTISENSE) + 1, np.int64)
    for part in sample:
        if len(part.entries):
            on_isoforms = part.entries["flags"] * (part.entries["target"] < n_isoforms)
            sides = np.bitwise_or.reduceat(on_isoforms, part.bounds[:-1]) & (SENSE | ANTISENSE)
            counts += np.bincount(sides, minlength=len(counts))
    return int(counts[SENSE]), int(counts[ANTISENSE])
