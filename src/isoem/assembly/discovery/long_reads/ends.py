"""Whether a chain's reads stop where their molecules do, or are cut short of more junctions.

Reads are cut all along an exon, at a rate that the library shows. A molecule's own end is a *pile*: many reads that
stop within a few bases. Piles also form where oligo(dT) primes on a run of A, and at splice sites, past which the
aligner could not place a few bases. Neither is an end.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from isoem.assembly.discovery.long_reads.chains import NOWHERE, Chains, Junctions, Observed
from isoem.assembly.discovery.odds import LEFT, OUTWARD, RIGHT, surprise
from isoem.formats.annotation.transcripts import MINUS, PLUS
from isoem.formats.sequences.fasta import BASE_A, BASE_T, Bases
from isoem.rnaseq.evidence.intervals import TRACK
from isoem.rnaseq.model.ends.change_points import Tally, steps_down
from isoem.rnaseq.model.ends.options import SAME_SITE
from isoem.rnaseq.model.long_reads.terms import STALLING
from isoem.runtime.paging import release_pages

PILE_WIDTH = 40  # bases, over which the starts of one promoter, or the ends of one poly(A) site, are spread
SLACK = 20  # bases by which a read may run past an exon's edge, or stop short of it, for lack of a junction
LEAST_CUT_SHARE = 0.02  # of the reads that get to a pile's bases, and stop there by chance; so reads of 2,000 bases

# The log odds of an end before its pile is seen, in nats. Each allows for the choice of the best pile.
_AT_KNOWN_END = -1.5
_IN_KNOWN_TERMINAL_EXON = -3.0
ELSEWHERE = -4.0
_NOTHING_BEYOND = 4.0  # where no read and no isoform goes on, only a rare unseen junction could
_ARTEFACT_COST = 8.0

_LEAST_STEP = 0.1  # nats; next to nothing, since a chain may have two reads, and it is their pile that is judged
_PRIMED_WINDOW = (-4, 16)  # bases past a read's end; the tail's first bases may be aligned
_PRIMING_A = 13  # in that window


class End(NamedTuple):
    """Where a chain's reads stop on one side."""

    position: int
    log_odds: float  # that the molecules end there
    is_inner: bool  # whether it lies in an exon from which other chains go on


class Ends:
    """Judges the ends of chains."""

    def __init__(self, reads: Chains, templates: Chains, strand: list[int], genome: Bases | None) -> None:
        """`strand` is by junction."""
        self._reads = reads
        self._templates = templates
        self._strand = strand
        self._genome = genome
        self._cut_share = dict.fromkeys((False, True), LEAST_CUT_SHARE)  # by whether it is the 3' side

    def learn_cuts(self, chains: list[Observed], crossing: np.ndarray) -> None:
        """A read is taken for cut if it stops in an exon from which most reads go on. `crossing` is by junction."""
        stopped: Counter[tuple[int, int]] = Counter()  # by junction and side
        n_bases = PILE_WIDTH / LEAST_CUT_SHARE
        start, end = self._reads.sites
        for chain in chains:
            junctions = chain.junctions
            n_reads = int(chain.reads.sum())
            stopped.update({(junctions[0], LEFT): n_reads, (junctions[-1], RIGHT): n_reads})
            n_bases += n_reads * (sum(start[own] for own in junctions[1:]) - sum(end[own] for own in junctions[:-1]))
        n_cut: Counter[bool] = Counter()
        for (junction, side), n_reads in stopped.items():
            n_cut[self._is_3_prime(junction, side)] += n_reads * (2 * n_reads < crossing[junction])
        for is_3_prime in self._cut_share:
            self._cut_share[is_3_prime] = max(PILE_WIDTH * n_cut[is_3_prime] / n_bases, LEAST_CUT_SHARE)

    def _is_3_prime(self, junction: int, side: int) -> bool:
        return self._strand[junction] == (PLUS if side == RIGHT else MINUS)

    def of_unexplained(self, chain: Junctions, side: int) -> End | None:
        """The end that the unexplained reads which hold the whole chain show, if any stops in its outermost exon."""
        stops = []
        n_through = 0
        for own, beyond in self._reads.around(chain):
            if beyond[side]:
                n_through += own.unexplained.sum()
            else:
                stops.append(np.c_[own.ends[:, side], own.unexplained][own.unexplained > 0])
        return self._judged(chain, side, np.concatenate(stops), n_through) if sum(map(len, stops)) else None

    def of_part(self, part: Observed, side: int) -> End:
        """The end that the reads of exactly this chain show, against all that go on."""
        n_through = sum(own.reads.sum() for own, beyond in self._reads.around(part.junctions) if beyond[side])
        return self._judged(part.junctions, side, np.c_[part.ends[:, side], part.reads], n_through)

    def _judged(self, chain: Junctions, side: int, stops: np.ndarray, n_through: float) -> End:
        """`stops` has rows of a place and its reads. Here positions are counted outward."""
        outward = OUTWARD[side]
        junction = chain[0] if side == LEFT else chain[-1]
        is_3_prime = self._is_3_prime(junction, side)
        position, _, log_odds = best_pile(stops * (outward, 1), n_through, self._cut_share[is_3_prime])

        known_ends = [
            outward * template.ends[side]
            for template, beyond in self._templates.around((junction,))
            if not beyond[side]
        ]
        edges = {
            outward * self._reads.edge(beyond[side], side)
            for chains in (self._reads, self._templates)
            for _, beyond in chains.around((junction,))
        } - {NOWHERE}
        is_inner = any(position <= edge + SLACK for edge in edges)
        if any(abs(position - end) <= PILE_WIDTH for end in known_ends):
            log_odds += _AT_KNOWN_END
        else:
            log_odds += _IN_KNOWN_TERMINAL_EXON if known_ends else ELSEWHERE
            log_odds -= _ARTEFACT_COST * (is_3_prime and is_primed(self._genome, position, side))
        log_odds -= _ARTEFACT_COST * any(abs(position - edge) <= SLACK for edge in edges)
        if not edges or (known_ends and not is_inner):
            log_odds = max(log_odds, _NOTHING_BEYOND)
        return End(outward * position, log_odds, is_inner)


def best_pile(stops: np.ndarray, n_through: float, cut_share: float) -> tuple[int, float, float]:
    """The middle of the most surprising pile, its reads, and its surprise.

    `stops` has rows of a position, counted outward, and its reads. So many more reads run through all of them.
    The piles that are tried lie just before the last stop, and before each place where the stops thin out
    (`steps_down`). One must stand out from the `cut_share` of the reads that get to it, and from the other stops.
    """
    position, number = np.unique(stops[:, 0], return_inverse=True)
    reads = np.bincount(number, stops[:, 1])
    stretch = (position[:1] - PILE_WIDTH, position[-1:] + PILE_WIDTH)
    steps = steps_down(Tally(position, reads), *stretch, STALLING, least_gain=_LEAST_STEP)
    ends = np.r_[np.sort(steps.keys) + SAME_SITE, position[-1]]

    before = np.r_[0, np.cumsum(reads)]
    edges = ends + np.array([-PILE_WIDTH - SLACK, -PILE_WIDTH, 0, SLACK])[:, None]
    to_near, to_pile, past_pile, past_near = before[np.searchsorted(position, edges, "right")]
    piled = past_pile - to_pile
    as_elsewhere = (before[-1] - past_near + to_near) * PILE_WIDTH / (np.ptp(position) + PILE_WIDTH)
    surprises = surprise(piled, np.maximum(cut_share * (before[-1] - to_pile + n_through + 1), as_elsewhere))
    best = surprises.argmax()
    middle = np.searchsorted(before, to_pile[best] + piled[best] / 2, "right") - 1
    return int(position[middle]), float(piled[best]), float(surprises[best])


def is_primed(genome: Bases | None, outward_position: int, side: int) -> bool:
    """Whether the genome has a run of A just past a 3' end on this side."""
    if genome is None:
        return False
    chromosome, position = divmod(OUTWARD[side] * outward_position, 2 * TRACK)
    window = position + OUTWARD[side] * np.arange(*_PRIMED_WINDOW) - (side == LEFT)
    number = genome.first[chromosome] + window[(window >= 0) & (window < genome.lengths[chromosome])]
    codes = genome.codes(number)
    release_pages()
    return int((codes == (BASE_A if side == RIGHT else BASE_T)).sum()) >= _PRIMING_A
